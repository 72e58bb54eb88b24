"""Ask and tell, and keeping workers busy."""

from botorch_nested.moved import keep_old_paths

keep_old_paths(__name__)
