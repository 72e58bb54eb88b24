"""Real problems with a rule, a material choice and a step, against Optuna and Ax.

    python -m benchmarks.design_problem

It goes on from the stored trials, and prints the tables of docs/problems.md.
"""
