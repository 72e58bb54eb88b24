"""Data profiles on a broad set of problems, split into a tuning and a held-out part."""
