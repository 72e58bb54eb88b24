"""The kinds of variable, and the values that the discrete ones can take."""
