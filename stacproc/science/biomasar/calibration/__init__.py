"""Self-calibration: each image's ground and canopy backscatter, fitted against tree cover."""
