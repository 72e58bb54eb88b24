"""Given what is known, which run is next. Nothing here changes a study."""

from botorch_nested.moved import keep_old_paths

keep_old_paths(__name__)
