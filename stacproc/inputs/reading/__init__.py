"""Brings every input onto a Grid: radar in linear power, tree cover, land cover and elevation."""

from stacproc.inputs.reading.reader import Reader

__all__ = ["Reader"]
