"""A network's predictions and their gradients in NumPy, for a line search.

Late in a search one or two restarts are left, and an evaluation is all overhead. These
modules read the tables of `KrigingPredictor`s on the CPU, with the fewest operations.
"""
