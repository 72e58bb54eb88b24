"""The benchmark problems, each with its starts and its budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_nested import test_functions as functions
from botorch_nested.test_functions import NestedTestFunction, NetworkTestFunction
from botorch_nested.test_functions.fuselage import FuselageAssembly


class Mixer(NestedTestFunction):
    """Two intermediate outputs and two outer inputs x' meet in a curved valley."""

    _bounds = [(0.0, 1.0)] * 5
    _optimal_value = 0.0
    _optimizers = [(0.220986193, 0.269535438, 0.69702522, 0.813330764, 0.525332306)]
    inner_dims = [0, 1, 2]

    def inner(self, x: Tensor) -> Tensor:
        a, b, c = x.unbind(-1)
        first = torch.sin(3 * a + b) * torch.exp(-c)
        return torch.stack([first, torch.tanh(4 * b * c - 2 * a)], -1)

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        (u, v), (s, t) = h.unbind(-1), x.unbind(-1)
        ripple = (u - 0.4) ** 2 + 0.1 * torch.sin(6 * (u - 0.4)) ** 2
        valley = (s - 0.5 - 0.4 * torch.sin(3 * v)) ** 2 + (t - u * s - 0.2) ** 2
        return ripple + valley + 0.5 * (v - 0.3) ** 2


class Oscillator(NestedTestFunction):
    """Match a damped oscillation, seen at p = 8 times, to a target."""

    _bounds = [(0.5, 2.0), (0.1, 1.5), (2.0, 7.0), (-1.0, 1.0)]
    _optimal_value = 0.0
    _optimizers = [(1.3, 0.45, 5.1, 0.35)]

    def inner(self, x: Tensor) -> Tensor:
        amplitude, damping, frequency, phase = x.unsqueeze(-1).unbind(-2)
        t = torch.linspace(0.2, 2.0, 8).to(x)
        return amplitude * torch.exp(-damping * t) * torch.cos(frequency * t + phase)

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        target = self.inner(self.optimizers[0].to(h))
        return torch.log1p((h - target).square().sum(-1))


class RoughInside(NestedTestFunction):
    """Both outputs carry a fast ripple that the outer stage cancels, so f is smooth."""

    _bounds = [(0.0, 1.0)] * 3
    _optimal_value = 0.0
    _optimizers = [(0.35, 0.6, 0.71)]

    def inner(self, x: Tensor) -> Tensor:
        a, b, c = x.unbind(-1)
        bowl = 3 * (a - 0.35) ** 2 + 2 * (b - 0.6) ** 2 + 4 * (c - a * b - 0.5) ** 2
        ripple = torch.sin(47 * a + 31 * b**2) * torch.cos(39 * c + 17 * a * b)
        return torch.stack([1 - torch.exp(-bowl) + ripple, ripple], -1)

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        return h[..., 0] - h[..., 1]


class HardInside(NestedTestFunction):
    """The Styblinski-Tang function feeds a simple, saturating outer stage."""

    _bounds = [(-5.0, 5.0)] * 4
    _optimal_value = math.tanh(-1.5666466281508568)
    _optimizers = [(-2.903534027771177,) * 4]

    def inner(self, x: Tensor) -> Tensor:
        return (x**4 - 16 * x**2 + 5 * x).sum(-1, keepdim=True) / 2

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        return torch.tanh(h[..., 0] / 100)


class AckMat(NestedTestFunction):
    """Ackley's function of six inputs, then Matyas's of that and a seventh.

    It is from Buathong et al. (2024), who give its stages costs of 1 and 49.
    """

    _bounds = [(-2.0, 2.0)] * 6 + [(-10.0, 10.0)]
    _optimal_value = 0.0
    _optimizers = [(0.0,) * 7]
    inner_dims = list(range(6))

    def inner(self, x: Tensor) -> Tensor:
        radius = x.square().mean(-1, keepdim=True).sqrt()
        ripple = torch.cos(2 * math.pi * x).mean(-1, keepdim=True)
        return 20 * (1 - torch.exp(-0.2 * radius)) + math.e - ripple.exp()

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        u, v = h[..., 0], x[..., 0]
        return 0.26 * (u**2 + v**2) - 0.48 * u * v


class Wide(NestedTestFunction):
    """Ten inner inputs, p outputs and five outer inputs: a size to time steps at."""

    _bounds = [(-1.0, 1.0)] * 15
    inner_dims = list(range(10))

    def __init__(self, p: int = 5) -> None:
        super().__init__()
        self.p = p

    def inner(self, x: Tensor) -> Tensor:
        angles = torch.outer(torch.arange(1, 11), torch.arange(1, self.p + 1)).to(x)
        return torch.sin(x @ torch.cos(angles) / 2) + x**2 @ torch.sin(angles) / 10

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        mismatch = h - x[..., [k % 5 for k in range(self.p)]] / 2
        return mismatch.square().mean(-1) + 0.1 * torch.cos(math.pi * h).mean(-1)


@dataclass(frozen=True)
class Problem:
    """A test function with the number of starting runs and of steps after them.

    With `n_candidates`, the paper's methods choose among so many points. With
    `random_start`, the start is uniformly random instead of a Latin hypercube.
    """

    make: Callable[[], NetworkTestFunction]
    n_init: int
    n_steps: int
    n_candidates: int = 0
    random_start: bool = False

    def start(self, seed: int) -> Tensor:
        """Return the `n_init x d` points that every method starts from."""
        low, high = self.make().bounds
        if self.random_start:
            unit = np.random.default_rng(seed).random((self.n_init, len(low)))
        else:
            # `seed=` and `rng=` give different designs; the results use the former.
            unit = qmc.LatinHypercube(len(low), seed=seed).random(self.n_init)
        return low + (high - low) * torch.from_numpy(unit)


PROBLEMS = {
    "smooth1d": Problem(functions.Smooth1D, 10, 10),
    "spike1d": Problem(functions.Spike1D, 10, 20),
    "camel4d": Problem(functions.Camel4D, 40, 30),
    "dropwave2d": Problem(functions.DropWave, 20, 30),
    "ackley6d": Problem(functions.Ackley, 30, 30),
    "mixer5d": Problem(Mixer, 25, 30),
    "oscillator4d": Problem(Oscillator, 20, 30),
    "rough3d": Problem(RoughInside, 15, 25),
    "styblinski4d": Problem(HardInside, 20, 30),
    "ackley-network": Problem(functions.AckleyNetwork, 14, 30),
    "rosenbrock-network": Problem(functions.RosenbrockNetwork, 12, 30),
    "alpine2-network": Problem(functions.Alpine2Network, 14, 30),
    "fuselage": Problem(FuselageAssembly, 100, 100, n_candidates=1000),
    # Fourteen whole runs cost 700.
    "ackmat": Problem(AckMat, 15, 14, random_start=True),
}
