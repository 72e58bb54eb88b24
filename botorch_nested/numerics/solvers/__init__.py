"""Local optimisers, for smooth and nonsmooth functions and for least squares."""
