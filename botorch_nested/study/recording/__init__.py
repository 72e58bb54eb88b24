"""Enters results into a study: reads what was told, and finds its run."""
