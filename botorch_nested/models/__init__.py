"""Models of stages, and of the networks that they form."""
