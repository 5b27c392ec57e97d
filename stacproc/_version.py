"""The release number, read by the build and written into every published item."""

__version__ = "1.2.0"
