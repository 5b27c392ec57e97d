"""The map viewer: its page, and the answers to what the page asks."""
