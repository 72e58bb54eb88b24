"""The report's questions, and the analyses that answer them."""
