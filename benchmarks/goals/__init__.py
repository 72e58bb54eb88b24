"""Benchmarks of the goals other than an optimum: risks, emulators and posteriors."""
