"""What a study has to keep to: rules on the inputs, limits, and when to stop."""
