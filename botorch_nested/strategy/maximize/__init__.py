"""Which allowed point scores best: one driver, and the solvers that it uses."""
