"""XYZ map tiles under /tiles."""
