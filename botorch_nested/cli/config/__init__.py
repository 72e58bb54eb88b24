"""Turns the config (the TOML file of `botorch-nested run`) into a study."""
