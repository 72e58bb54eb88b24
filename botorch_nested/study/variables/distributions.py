"""`Uncertain`, and the table of quantiles that stands for its distribution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

# A continuous distribution is stored at these standard normal scores, where a normal
# one is a straight line. They reach one in a million at each end.
_SCORES = np.linspace(-4.75, 4.75, 191)
# Simulators are run at all but this share of an unbounded tail.
_TAIL = 1e-4
_MOST_VALUES = 1000


@dataclass(frozen=True)
class Uncertain:
    """A variable that is not chosen, though a simulator can be run at any value.

    For `calibrate` it is a parameter with this prior.

    Args:
        distribution: Any one-dimensional SciPy distribution, continuous or discrete.

    Example:
        >>> bounds = {"t": (1, 5), "load": Uncertain(scipy.stats.norm(100, 10))}
    """

    distribution: Any

    def __post_init__(self) -> None:
        if not isinstance(self.distribution, Quantiles):
            Quantiles.of(self.distribution)

    @property
    def quantiles(self) -> Quantiles:
        """The distribution in the form that a study stores."""
        given = self.distribution
        return given if isinstance(given, Quantiles) else Quantiles.of(given)


@dataclass(frozen=True)
class Quantiles:
    """A distribution as plain numbers, so that a study file can hold any.

    Attributes:
        values: Its quantiles at fixed normal scores, or the values of a discrete one.
        support: Its two ends, with None where it has none.
        cumulative: For a discrete one, the probability up to each value.
    """

    values: list[float]
    support: list[float | None]
    cumulative: list[float] | None = None

    @classmethod
    def of(cls, distribution: Any) -> Quantiles:
        """Tabulate a SciPy distribution, of the classic kind or the new one."""
        try:
            inverse = getattr(distribution, "icdf", None) or distribution.ppf
            if np.ndim(inverse(0.5)):
                raise TypeError("it has several dimensions")
            values, ends = inverse(ndtr(_SCORES)), distribution.support()
            if not (np.isfinite(values).all() and values[0] < values[-1]):
                raise ValueError("its parameters are invalid, or it has one value")
        except (AttributeError, TypeError, ValueError) as error:
            raise TypeError(
                "Uncertain takes a one-dimensional SciPy distribution with its "
                f"parameters, such as scipy.stats.norm(100, 10), but {error}."
            ) from None
        support = [float(end) if np.isfinite(end) else None for end in ends]
        is_discrete = hasattr(distribution, "pmf") and distribution.pmf(values[95]) > 0
        if is_discrete:
            fine = inverse(np.linspace(0, 1, 20 * _MOST_VALUES)[1:-1])
            if len(steps := np.union1d(values, fine)) <= _MOST_VALUES:
                return cls(_rounded(steps), support, _rounded(distribution.cdf(steps)))
            raise ValueError(
                f"The distribution has over {_MOST_VALUES} values. Give a continuous "
                "one, and round in the simulator."
            )
        return cls(_rounded(values), support)

    def at(self, scores: np.ndarray) -> np.ndarray:
        """Map standard normal scores to values."""
        if self.cumulative is None:
            return np.interp(scores, _SCORES, self.values)
        return np.take(self.values, np.searchsorted(self.cumulative[:-1], ndtr(scores)))

    @property
    def limits(self) -> tuple[float, float]:
        """The range in which simulators are run."""
        low, high = self.at(ndtri([_TAIL, 1 - _TAIL])).tolist()
        # An end such as a lognormal's 0 is never come near, and may break a simulator.
        reached = [
            end if end is not None and abs(end - inner) < 1e-3 * (high - low) else inner
            for end, inner in zip(self.support, (low, high), strict=True)
        ]
        return low if self.is_log_scaled else reached[0], reached[1]

    @property
    def is_log_scaled(self) -> bool:
        """Whether it is positive, and more nearly normal after a logarithm."""
        low, median, high = self.at(np.array([-2.0, 0.0, 2.0]))
        if self.values[0] <= 0:
            return False
        return abs(np.sqrt(low * high) - median) < abs((low + high) / 2 - median) / 2


def _rounded(values: np.ndarray) -> list[float]:
    """Drop the digits in which versions of SciPy differ, so that a study resumes."""
    return [float(f"{value:.10g}") for value in values]
