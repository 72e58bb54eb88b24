"""What an arena problem is: simulators in a row, each feeding the next."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

# A feasible run breaks no constraint by more than this share of its scale.
TOLERANCE = 1e-4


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


class Bound(NamedTuple):
    """An output constraint: `low <= h[index] <= high`, for the first link's h."""

    index: int
    low: float = -np.inf
    high: float = np.inf

    @property
    def scale(self) -> float:
        """The width of a band, or the size of a single bound, or 1 if that is 0."""
        ends = [end for end in (self.low, self.high) if np.isfinite(end)]
        return self.high - self.low if len(ends) == 2 else abs(ends[0]) or 1.0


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
    """Minimise the output of the last link, within bounds on those of the first.

    Attributes:
        links: The simulators, in the order in which they run.
        minimum: The best known noise-free objective of a point that meets the
            constraints exactly.
        constraints: The output constraints. A chain that has any must have no noise.
        decile: Where hardly any random point is feasible, the objective that a tenth
            of them beat, feasible or not. It is then the unit of gaps.
        measurements: What the last link compares h with, if it is a sum of squares.
        declares_noise: Whether our loop is told which links are noisy.
        is_rough: Whether a solver's tolerance or mesh shows in the outputs, so that a
            user would take long finite differences.
        runs_per_input: The budget is this many runs for each input, and as many more.
    """

    links: Sequence[Link]
    _: KW_ONLY
    minimum: float
    constraints: Sequence[Bound] = ()
    decile: float | None = None
    measurements: Measurements | None = None
    declares_noise: bool = False
    is_rough: bool = False
    runs_per_input: int = 12

    def __post_init__(self) -> None:
        if self.constraints and self.is_noisy:
            raise ValueError("A chain with constraints cannot be scored under noise.")

    @property
    def is_noisy(self) -> bool:
        return any(link.noise for link in self.links)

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

    @cached_property
    def sides(self) -> np.ndarray:
        """The index, the bound and the signed scale of each finite side: `3 x m`."""
        sides = [
            (bound.index, end, sign * bound.scale)
            for bound in self.constraints
            for sign, end in ((-1, bound.low), (1, bound.high))
            if np.isfinite(end)
        ]
        return np.reshape(sides, (-1, 3)).T

    def excess(self, h: np.ndarray) -> np.ndarray:
        """Return by how many scales the first link's outputs pass each of `sides`."""
        index, end, scale = self.sides
        return (h[index.astype(int)] - end) / scale

    def is_feasible(self, h: np.ndarray) -> bool:
        return bool((self.excess(h) <= TOLERANCE).all())

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        low, high = np.array(self.limits, float).T
        return low + np.clip(u, 0, 1) * (high - low)

    def simulate(self, position: int, *arguments: np.ndarray) -> np.ndarray:
        """Return one link's noise-free outputs as a 1-d array."""
        outputs = self.links[position].function(*map(np.array, arguments))
        return np.atleast_1d(np.asarray(outputs, float))

    def value(self, x: np.ndarray) -> float:
        """Return the noise-free objective at a whole point, or inf if it fails.

        An infeasible point has the value inf too."""
        outputs: list[np.ndarray] = []
        try:
            for position, columns in enumerate(self.columns):
                outputs.append(self.simulate(position, *outputs[-1:], x[columns]))
        except ImportError:  # A missing simulator is no failure of the point.
            raise
        except Exception:
            return np.inf
        objective = outputs[-1].item()
        counts = np.isfinite(objective) and self.is_feasible(outputs[0])
        return objective if counts else np.inf


def least_squares(simulator: Link, measurements: Measurements, minimum: float) -> Chain:
    """Return the problem of fitting a simulator to measurements."""
    links = [simulator, Link(measurements.chi_square)]
    return Chain(links, minimum=minimum, measurements=measurements)
