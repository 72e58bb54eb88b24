"""Reads the TOML file of `botorch-nested run` into arguments for the loop."""
