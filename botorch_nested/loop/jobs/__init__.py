"""Runs the simulators: one job in a worker, and all the jobs of a `minimize` call."""
