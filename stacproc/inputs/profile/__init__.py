"""The profile: a TOML file that says where each input is."""
