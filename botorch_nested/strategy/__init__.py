"""Given what is known, which run is next. Nothing here changes a study."""
