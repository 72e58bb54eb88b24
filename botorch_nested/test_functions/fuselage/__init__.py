"""A finite-element fuselage assembly. It needs the `fuselage` extra (scikit-fem)."""

from botorch_nested.test_functions.fuselage.problem import FuselageAssembly

__all__ = ["FuselageAssembly"]
