"""Tensor algebra that knows nothing of models or of BoTorch."""
