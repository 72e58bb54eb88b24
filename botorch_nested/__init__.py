"""Bayesian optimisation of simulators that feed one another."""
