"""How a tile was calibrated, as a table and a picture."""
