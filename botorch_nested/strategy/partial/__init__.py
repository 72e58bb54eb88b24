"""Runs that stop between stages, for studies with costs."""
