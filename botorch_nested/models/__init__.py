"""Models of stages, and of the networks that they form."""

from botorch_nested.models import paths as paths  # Registers with BoTorch.
from botorch_nested.moved import keep_old_paths

keep_old_paths(__name__)
