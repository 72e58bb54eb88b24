"""Stands in for a solver that takes arguments and prints its results."""

import math
import sys

width = float(sys.argv[1])
print(f"Forming a part of width {width}")
print("gap =", 0.9 - 0.8 * math.sin(2 * width))
