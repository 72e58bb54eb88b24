"""Tensor algebra that knows nothing of models or of BoTorch."""

from botorch_nested.moved import keep_old_paths

keep_old_paths(__name__)
