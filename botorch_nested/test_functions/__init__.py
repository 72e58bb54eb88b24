"""Test problems that give their intermediate outputs as well as the objective."""

from botorch_nested.test_functions.base import NestedTestFunction, NetworkTestFunction
from botorch_nested.test_functions.networks import (
    Ackley,
    AckleyNetwork,
    Alpine2Network,
    DropWave,
    RosenbrockNetwork,
)
from botorch_nested.test_functions.paper import Camel4D, Smooth1D, Spike1D

__all__ = [
    "Ackley",
    "AckleyNetwork",
    "Alpine2Network",
    "Camel4D",
    "DropWave",
    "NestedTestFunction",
    "NetworkTestFunction",
    "RosenbrockNetwork",
    "Smooth1D",
    "Spike1D",
]
