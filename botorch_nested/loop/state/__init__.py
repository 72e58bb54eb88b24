"""An open study: its store, the settings it resumes with, and the edits to it."""
