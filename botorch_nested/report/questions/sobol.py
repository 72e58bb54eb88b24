"""Sobol indices of the model: of each input, and of each route that it takes.

An input's total index is half the mean squared change in the objective when that input
alone is drawn anew, over the objective's variance. For a route, the new value reaches
only one intermediate output, and everything else keeps the old one. That is the total
index of a copy of the input which feeds only that output, so SciPy estimates both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.stats import sobol_indices

from botorch_nested.loop.gradients import Outputs
from botorch_nested.report.labels import Part
from botorch_nested.report.questions.emulator import Emulator, as_numbers
from botorch_nested.report.questions.sampling import Factor, Sample

# An output that varies less than this, for its size, is constant but for rounding.
_FLAT = 1e-11


class Indices(NamedTuple):
    """The `parts x k` first-order and total indices of some outputs.

    `defined` has for each the share of the designs at which it had a value.
    """

    first: np.ndarray
    total: np.ndarray
    defined: np.ndarray


class Sobol:
    """Estimates indices from one sample of designs."""

    def __init__(self, emulator: Emulator, sample: Sample) -> None:
        self.emulator, self.sample = emulator, sample
        self.at_A, self.at_B = emulator.predict(sample.A), emulator.predict(sample.B)

    def of_inputs(self, parts: list[Part]) -> Indices:
        """Return each factor's share in the variance of each of these objectives."""
        crossed = map(self.sample.crossed, self.sample.factors)
        changed = [_read(self.emulator.predict(points), parts) for points in crossed]
        return self._indices(parts, changed)

    def of_parts(self, targets: list[Part], parts: list[Part]) -> np.ndarray:
        """Return `targets x parts` total indices, through each part, of all inputs."""
        changed = [_read(self._through(part, self.at_B), targets) for part in parts]
        return self._indices(targets, changed).total

    def of_routes(
        self, targets: list[Part], factor: Factor, parts: list[Part]
    ) -> np.ndarray:
        """Return a factor's `targets x (parts + 1)` total indices through each part.

        The last is its direct effect on the last stage.

        Args:
            targets: The objectives.
            factor: The input.
            parts: The intermediate outputs.
        """
        points, last = self.sample.crossed(factor), self.emulator.stages[-1]
        crossed = self.emulator.predict(points)
        changed = [_read(self._through(part, crossed), targets) for part in parts]
        direct = {last.name: self.emulator.of_stage(last, points, self.at_A)}
        return self._indices(targets, [*changed, _read(direct, targets)]).total

    def _through(self, part: Part, source: Outputs) -> Outputs:
        """Return the outputs at A, if one part took its values from `source`."""
        table = self.at_A[part.stage].clone()
        table[:, part.columns] = source[part.stage][:, part.columns]
        if table.equal(self.at_A[part.stage]):
            return self.at_A
        return self.emulator.downstream(self.sample.A, self.at_A, {part.stage: table})

    def _indices(self, parts: list[Part], changed: list[list[np.ndarray]]) -> Indices:
        at_A, at_B = _read(self.at_A, parts), _read(self.at_B, parts)
        tables = zip(at_A, at_B, *changed, strict=True)
        found = [_estimate(np.array(values)) for values in tables]
        return Indices(*map(np.array, zip(*found, strict=True)))


def _read(outputs: Outputs, parts: list[Part]) -> list[np.ndarray]:
    """Return the `n` values of each objective."""
    return [as_numbers(outputs[part.stage][:, part.start]) for part in parts]


def _estimate(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Map `(2 + k) x n` values at A, B and k crossings to `k` indices of each kind."""
    k, n = len(values) - 2, values.shape[-1]
    is_finite = np.isfinite(values)
    defined, usable = float(is_finite[:2].mean()), np.flatnonzero(is_finite.all(0))
    if len(usable) < n / 8:
        return np.full(k, np.nan), np.full(k, np.nan), defined
    # SciPy needs a power of two, so designs without a value give way to repeats.
    values = values[..., np.resize(usable, n)]
    if values[:2].std() <= _FLAT * np.abs(values[:2]).max():
        return np.zeros(k), np.zeros(k), defined
    # SciPy squeezes its tables, and then fails on that of one input and one output.
    values = np.stack([values, values], 1)
    evaluated = {"f_A": values[0], "f_B": values[1], "f_AB": values[2:]}
    found = sobol_indices(func=evaluated, n=n, rng=0)
    first, total = (
        table.reshape(-1, k)[0].clip(min=0)
        for table in (found.first_order, found.total_order)
    )
    return np.minimum(first, total), total, defined
