"""Simulated P-band forests, and the CASINO paper's experiment on them."""
