"""The numerical studies of Wang, Wang, AlBahar and Yue's paper."""

from math import pi

import torch
from torch import Tensor

from botorch_nested.test_functions.base import NestedTestFunction


class Smooth1D(NestedTestFunction):
    """h = exp(-1.4 x) cos(3.5 pi x) - 1.4 x and g = h sin(pi h / 2), on [0, 1]."""

    _bounds = [(0.0, 1.0)]
    _optimal_value = 0.0
    _optimizers = [(0.12394899908540284,)]

    def inner(self, x: Tensor) -> Tensor:
        return torch.exp(-1.4 * x) * torch.cos(3.5 * pi * x) - 1.4 * x

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        return h[..., 0] * torch.sin(pi / 2 * h[..., 0])


class Spike1D(NestedTestFunction):
    """h = (1 + |x|)^-4 and g = h sin(3.5 pi h), on [-1, 1]: a cusp at the optimum."""

    _bounds = [(-1.0, 1.0)]
    _optimal_value = -1.0
    _optimizers = [(0.0,)]

    def inner(self, x: Tensor) -> Tensor:
        return (1 + x.abs()).pow(-4)

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        return h[..., 0] * torch.sin(3.5 * pi * h[..., 0])


class Camel4D(NestedTestFunction):
    """The three-hump and six-hump camels feed a rescaled Branin, on [-1, 1]^4.

    The optimum is that of the paper's formulas, which cannot reach the -16.644 that
    it reports. It is attained on whole curves, of which `optimizers` holds one point.
    """

    _bounds = [(-1.0, 1.0)] * 4
    _optimal_value = (10 / (8 * pi) - 54.81) / 51.95
    _optimizers = [(0.49202, -0.16114, 0.84414, -0.25161)]

    def inner(self, x: Tensor) -> Tensor:
        x1, x2, x3, x4 = x.unbind(-1)
        three_hump = 2 * x1**2 - 1.05 * x1**4 + x1**6 / 6 + x1 * x2 + x2**2
        six_hump = 4 * x3**2 - 2.1 * x3**4 + x3**6 / 3 + x3 * x4 - 4 * x4**2 + 4 * x4**4
        return torch.stack([three_hump, six_hump], -1)

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        u, v = 5 * h[..., 0] - 5, 5 * h[..., 1] + 5
        valley = v - 5.1 / (4 * pi**2) * u**2 + 5 / pi * u - 6
        return (valley**2 + 10 * (1 - 1 / (8 * pi)) * torch.cos(u) - 44.81) / 51.95
