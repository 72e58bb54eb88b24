"""Sobol indices of the model: of each input, and of each route that it takes.

An input's total index is half the mean squared change in an output when that input
alone is drawn anew, over the output's variance. For a route, the new value reaches only
one intermediate output, or one stage, and everything else keeps the old one. The
estimates are Jansen's and, for the first order, Saltelli's, as in SciPy's
`sobol_indices`, which can neither leave designs out nor pool the values of a curve.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from botorch_nested.report.labels import Part
from botorch_nested.strategy.emulation import Emulation, Outputs

# An output that varies less than this, for its size, is constant but for rounding.
_FLAT = 1e-11


class Sobol:
    """Changes the outputs at A, and estimates the index of each change.

    Args:
        emulation: The model.
        A: `n x d` unit points.
        B: As many others, independent of them.
    """

    def __init__(self, emulation: Emulation, A: np.ndarray, B: np.ndarray) -> None:
        self.emulation, self._A = emulation, A
        self.at_A, self.at_B = emulation.medians(A), emulation.medians(B)

    def through_part(self, part: Part, source: Outputs) -> Outputs:
        """Return the outputs at A, if one part took its values from `source`."""
        table = self.at_A[part.stage].copy()
        table[:, part.columns] = part.of(source)
        return self._downstream(part.stage, table)

    def through_stage(self, stage: str, U: np.ndarray) -> Outputs:
        """Return the outputs at A, if one stage read its variables from U."""
        others = {name: table for name, table in self.at_A.items() if name != stage}
        return self._downstream(stage, self.emulation.medians(U, others)[stage])

    def indices(
        self, targets: list[Part], changes: Iterable[Outputs]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `targets x changes` first-order and total indices."""
        # Only the targets are kept, since all the outputs may not fit in memory.
        read = [[part.of(outputs).copy() for part in targets] for outputs in changes]
        found = [
            _estimate(np.array([part.of(self.at_A), part.of(self.at_B), *changed]))
            for part, *changed in zip(targets, *read, strict=True)
        ]
        first, total = np.stack(found, 1)
        return first, total

    def defined_share(self, part: Part) -> float:
        """Return the share of the designs at which a part has a value."""
        return float(np.isfinite([part.of(self.at_A), part.of(self.at_B)]).mean())

    def _downstream(self, stage: str, table: np.ndarray) -> Outputs:
        """Return the outputs at A, if one stage gave this `n x m` table."""
        if np.array_equal(table, self.at_A[stage]):
            return self.at_A
        settings = self.emulation.settings
        unaffected = [n for n in settings.names if stage not in settings.upstream(n)]
        given = {name: self.at_A[name] for name in unaffected}
        return self.emulation.medians(self._A, given | {stage: table})


def _estimate(values: np.ndarray) -> np.ndarray:
    """Map `(2 + k) x n x m` values at A, B and k changes to `2 x k` indices."""
    is_defined, shape = np.isfinite(values).all((0, 2)), (2, len(values) - 2)
    if is_defined.mean() < 1 / 8:
        return np.full(shape, np.nan)
    values = values[:, is_defined]
    variance = values[:2].var((0, 1)).mean()
    if np.sqrt(variance) <= _FLAT * np.abs(values[:2]).max():
        return np.zeros(shape)
    changes, at_B = values[2:] - values[0], values[1] - values[:2].mean((0, 1))
    first, total = (at_B * changes).mean((1, 2)), (changes**2).mean((1, 2)) / 2
    return np.array([first.clip(0, total), total]) / variance
