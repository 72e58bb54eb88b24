"""Constraints on inputs and outputs: how they are read, checked and met."""
