"""Design problems with output constraints, one to a module."""
