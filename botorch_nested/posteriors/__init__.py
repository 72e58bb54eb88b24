"""Posteriors of kriging stages and of networks."""
