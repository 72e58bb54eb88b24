"""Acquisition functions for nested models."""

from botorch_nested.acquisition import input_constructors as input_constructors
