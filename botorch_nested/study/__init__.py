"""What was asked and what is known. Nothing here fits a model."""
