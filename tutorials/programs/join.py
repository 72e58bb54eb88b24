"""Usage: join.py FIELDS DIMENSION... Prints the mean residual stress in psi."""

import sys

import numpy as np

fields, dimensions = np.load(sys.argv[1]), np.array(sys.argv[2:], dtype=float)
strains = np.tensordot([*dimensions, 1], fields["strains"], 1)
stress = np.linalg.norm(np.tensordot(strains, fields["stress_maps"], (-1, -1)), axis=-1)
print(np.average(stress, weights=fields["volumes"]))
