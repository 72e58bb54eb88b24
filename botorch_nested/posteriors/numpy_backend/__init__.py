"""A kriging model's predictions and their gradients in NumPy, for a line search.

Late in a search one or two restarts are left, and an evaluation is all overhead. These
read the tables of a `KrigingPredictor` on the CPU, and take the fewest operations.
"""
