"""The optimisation loop and its storage."""
