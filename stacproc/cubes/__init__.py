"""The retrieval on xarray cubes: a user's own, or a profile's over a project."""
