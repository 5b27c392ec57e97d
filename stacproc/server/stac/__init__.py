"""The STAC API under /stac."""
