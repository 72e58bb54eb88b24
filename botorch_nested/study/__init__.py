"""What was asked and what is known. Nothing here fits a model."""

from botorch_nested.moved import keep_old_paths

keep_old_paths(__name__)
