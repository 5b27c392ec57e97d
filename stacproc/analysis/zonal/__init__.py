"""Zonal statistics: a product's sums over polygons and coarse cells, with their errors."""
