"""The fuselage assembly as a nested test function."""

from __future__ import annotations

from torch import Tensor

from botorch_nested.test_functions.base import NestedTestFunction
from botorch_nested.test_functions.fuselage.assembly import (
    ACTUATORS,
    STATIONS,
    default_assembly,
)


class FuselageAssembly(NestedTestFunction):
    """Adjust the edge of one composite barrel, then join it to a second.

    An open finite-element stand-in for the case study of Wang, Wang, AlBahar and Yue,
    whose ANSYS model is not public; the two give different stresses. The inputs are
    ten actuator forces on part 1 (lbf, outwards) and five critical dimensions of part
    2 (the edge's outward deviations, in inches). The first evaluation in a process
    solves the model, which takes a few seconds.

    The objective is convex. Ten forces set five dimensions, so other forces reach the
    same minimum as the point in `optimizers`.

    Example:
        >>> problem = FuselageAssembly()
        >>> H, Y = problem.run(torch.zeros(1, 15, dtype=torch.float64))
    """

    # Part 2 may be as far from round as part 1's peak deviation.
    _bounds = [(-250.0, 250.0)] * len(ACTUATORS) + [(-1.2, 1.2)] * len(STATIONS)
    _optimal_value = 45.488519077562806
    _optimizers = [
        (
            *(-21.3111841, 80.9184173, 71.2705778, 59.0335678, 2.2923903),
            *(-1.0385535, 13.7259299, -55.648949, -20.7199614, -35.1583988),
            *(0.202346715, 0.369184039, -0.356464883, -0.176039143, 0.006573477),
        )
    ]
    inner_dims = list(range(len(ACTUATORS)))

    def inner(self, x: Tensor) -> Tensor:
        """Map `... x 10` forces to the `... x 5` critical dimensions of part 1."""
        _check("x", x, len(ACTUATORS))
        return default_assembly().dimensions(x)

    def outer(self, h: Tensor, x: Tensor) -> Tensor:
        """Map both parts' `... x 5` dimensions to the `...` mean residual stress, psi.

        Each edge is rebuilt from its five dimensions. Part 1's is its initial edge,
        moved by the least-squares forces that give `h`. Part 2's is the shape that
        pushing at the five stations gives, plus a fixed waviness. Both are taken as
        unstressed, then clamped to a round jig, fastened and released.
        """
        _check("h", h, len(STATIONS))
        _check("x", x, len(STATIONS))
        return default_assembly().residual_stress(h, x)


def _check(name: str, values: Tensor, width: int) -> None:
    if values.shape[-1:] != (width,):
        raise ValueError(f"{name} must be ... x {width}, not {tuple(values.shape)}.")
    # The model takes its input's dtype, and integers would round it to zero.
    if not values.is_floating_point():
        raise TypeError(f"{name} must be floating point, not {values.dtype}.")
