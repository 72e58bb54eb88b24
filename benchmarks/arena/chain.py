"""What an arena problem is: simulators in a row, each feeding the next."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class Link:
    """One simulator: `function(x)` if it is the first, and otherwise `function(h, x)`.

    Attributes:
        function: Returns its noise-free outputs.
        limits: The `(low, high)` pair of each of its own inputs x.
        noise: Maps its outputs to the deviations of the Gaussian noise on them.
    """

    function: Callable[..., Any]
    limits: Sequence[tuple[float, float]] = ()
    noise: Callable[[np.ndarray], np.ndarray | float] | None = None


class Measurements(NamedTuple):
    """The data of a least-squares problem."""

    target: np.ndarray | float
    sd: np.ndarray | float = 1.0

    def residuals(self, h: np.ndarray) -> np.ndarray:
        return (h - self.target) / self.sd

    def chi_square(self, h: np.ndarray, _: np.ndarray) -> float:
        return float(np.sum(self.residuals(h) ** 2))


@dataclass(frozen=True)
class Chain:
    """Minimise the output of the last link.

    Attributes:
        links: The simulators, in the order in which they run.
        minimum: The best known noise-free objective.
        measurements: What the last link compares h with, if it is a sum of squares.
        declares_noise: Whether our loop is told which links are noisy.
        runs_per_input: The budget is this many runs for each input, and as many more.
    """

    links: Sequence[Link]
    _: KW_ONLY
    minimum: float
    measurements: Measurements | None = None
    declares_noise: bool = False
    runs_per_input: int = 12

    @property
    def limits(self) -> list[tuple[float, float]]:
        return [pair for link in self.links for pair in link.limits]

    @property
    def dim(self) -> int:
        return len(self.limits)

    @property
    def budget(self) -> int:
        """The runs that every method gets, its own start included."""
        return self.runs_per_input * (self.dim + 1)

    @property
    def columns(self) -> list[list[int]]:
        """The entries of a whole point that each link reads."""
        ends = np.cumsum([0, *(len(link.limits) for link in self.links)])
        return [list(range(a, b)) for a, b in zip(ends, ends[1:], strict=False)]

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        low, high = np.array(self.limits, float).T
        return low + np.clip(u, 0, 1) * (high - low)

    def simulate(self, position: int, *arguments: np.ndarray) -> np.ndarray:
        """Return one link's noise-free outputs as a 1-d array."""
        outputs = self.links[position].function(*map(np.array, arguments))
        return np.atleast_1d(np.asarray(outputs, float))

    def value(self, x: np.ndarray) -> float:
        """Return the noise-free objective at a whole point, or inf if it fails."""
        inherited: list[np.ndarray] = []
        try:
            for position, columns in enumerate(self.columns):
                inherited = [self.simulate(position, *inherited, x[columns])]
        except ImportError:  # A missing simulator is no failure of the point.
            raise
        except Exception:
            return np.inf
        objective = inherited[0].item()
        return objective if np.isfinite(objective) else np.inf


def least_squares(simulator: Link, measurements: Measurements, minimum: float) -> Chain:
    """Return the problem of fitting a simulator to measurements."""
    links = [simulator, Link(measurements.chi_square)]
    return Chain(links, minimum=minimum, measurements=measurements)
