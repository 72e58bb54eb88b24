"""Usage: shape_control.py FIELDS FORCE... Prints the five critical dimensions."""

import sys

import numpy as np

fields, forces = np.load(sys.argv[1]), np.array(sys.argv[2:], dtype=float)
# An invented limit, to give the tutorial some failures.
if abs(forces[0] - forces[1]) > 330:
    sys.exit("the first two actuators pull too hard against each other")
print(*(fields["initial"] + fields["influence"] @ forces))
