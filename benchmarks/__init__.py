"""Commands that measure the package; docs/benchmarks.md gives their results."""
