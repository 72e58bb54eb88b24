"""The search among choices, steps and fixed values, and within rules."""
