"""What files say of themselves in their names, tags and bands' descriptions."""
