"""`plan`: what a run would find, miss and fetch."""
