"""The networks of Astudillo and Frazier (2021), as minimisation problems."""

from math import e, pi

import torch
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.test_functions.base import NestedTestFunction, NetworkTestFunction


class DropWave(NestedTestFunction):
    """The distance from the origin feeds a damped wave, on [-5.12, 5.12]^2."""

    _bounds = [(-5.12, 5.12)] * 2
    _optimal_value = -1.0
    _optimizers = [(0.0, 0.0)]

    def inner(self, x: Tensor) -> Tensor:
        return torch.linalg.vector_norm(x, dim=-1, keepdim=True)

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        radius = h[..., 0]
        return -(1 + torch.cos(12 * radius)) / (2 + radius**2 / 2)


class Ackley(NestedTestFunction):
    """The two means inside Ackley's function as one inner stage, on [-2, 2]^6."""

    _bounds = [(-2.0, 2.0)] * 6
    _optimal_value = 0.0
    _optimizers = [(0.0,) * 6]

    def inner(self, x: Tensor) -> Tensor:
        return torch.stack([x.square(), torch.cos(2 * pi * x)], -1).mean(-2)

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        return _ackley(h)


class AckleyNetwork(NetworkTestFunction):
    """The two means inside Ackley's function as parallel stages, on [-2, 2]^6."""

    _bounds = Ackley._bounds
    _optimal_value = Ackley._optimal_value
    _optimizers = Ackley._optimizers
    stages = (
        Stage("squares", range(6)),
        Stage("cosines", range(6)),
        Stage("ackley", parents=["squares", "cosines"]),
    )

    def evaluate_stage(self, name: str, Z: Tensor) -> Tensor:
        if name == "ackley":
            return _ackley(Z).unsqueeze(-1)
        terms = Z.square() if name == "squares" else torch.cos(2 * pi * Z)
        return terms.mean(-1, keepdim=True)


class RosenbrockNetwork(NetworkTestFunction):
    """A chain of four stages that each add a Rosenbrock term, on [-2, 2]^5."""

    _bounds = [(-2.0, 2.0)] * 5
    _optimal_value = 0.0
    _optimizers = [(1.0,) * 5]
    stages = tuple(
        Stage(f"sum{k}", [k, k + 1], [f"sum{k - 1}"] if k else []) for k in range(4)
    )

    def evaluate_stage(self, name: str, Z: Tensor) -> Tensor:
        earlier, x, next_x = Z[..., :-2].sum(-1), Z[..., -2], Z[..., -1]
        return (earlier + 100 * (next_x - x**2) ** 2 + (1 - x) ** 2).unsqueeze(-1)


class Alpine2Network(NetworkTestFunction):
    """A chain of six stages that each multiply by sqrt(x) sin(x), on [0, 10]^6.

    At an optimum any one factor is at its minimum and the others at their maximum.
    """

    _bounds = [(0.0, 10.0)] * 6
    _optimal_value = -381.14909413522815
    _optimizers = [(4.815842317845935,) + (7.917052684666207,) * 5]
    stages = tuple(
        Stage(f"product{k}", [k], [f"product{k - 1}"] if k else []) for k in range(6)
    )

    def evaluate_stage(self, name: str, Z: Tensor) -> Tensor:
        earlier, x = Z[..., :-1].prod(-1), Z[..., -1]
        return (earlier * x.sqrt() * x.sin()).unsqueeze(-1)


def _ackley(means: Tensor) -> Tensor:
    squares, cosines = means.unbind(-1)
    return 20 * (1 - torch.exp(-0.2 * squares.sqrt())) + e - cosines.exp()
