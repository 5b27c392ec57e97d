"""The methods that calibrate each image against tree cover: `cci`, `joint` and `globbiomass`."""
