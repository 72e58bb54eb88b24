"""What every method is told of a problem."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from botorch_nested import Variable


class Design(NamedTuple):
    """A cost to minimise over some numbers and one material.

    Attributes:
        variables: The numbers. In x they come before the material's position.
        materials: The labels to choose from.
        summed: The variables whose sum may not pass `limit`.
        limit: That of the sum.
        simulate: Maps x to h.
        cost: Maps h, and no further variables, to the cost.
    """

    variables: dict[str, Variable]
    materials: Sequence[str]
    summed: Sequence[str]
    limit: float
    simulate: Callable[[np.ndarray], np.ndarray]
    cost: Callable[..., float]

    def cost_at(self, point: dict) -> float:
        numbers = [point[name] for name in self.variables]
        x = np.array([*numbers, self.materials.index(point["material"])])
        return self.cost(self.simulate(x))
