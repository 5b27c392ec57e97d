"""Area-weighted resampling from a raster's own pixels onto a Grid."""
