"""Finds sentinel values: numbers such as 1e10 or -9999 that mean "failed".

One such value flattens all the others in a model, and the search stalls. But calling a
true value a failure is worse, so a sentinel must both look hard-coded, by being round
or by repeating exactly, and stand far apart from everything else. Values that span many
scales fail the second test, and a deep optimum the first.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.study.runs import Run
from botorch_nested.study.settings import Settings

SMALLEST = 999
# Round numbers of this size are sentinels so often that a smaller gap suffices.
OBVIOUS = 1e9
MOST_KINDS = 3
# A stage with this many outputs is taken to give a curve or a field.
WIDE = 10
# How many times larger than every ordinary value a sentinel must be.
GAP_ROUND_AND_REPEATED, GAP_ROUND, GAP_REPEATED = 1e2, 1e3, 1e6
GAP_FAVOURABLE = 1e4
# The fill value of netCDF, and the limits of 32-bit numbers.
_FILL_VALUES = (9.969209968e36, 3.402823466e38, 2.0**31, 2.0**32)
# Wide enough for single precision, and for a small objective added to a penalty.
TOLERANCE = 1e-7


class Sentinels:
    """The sentinels in a study, worked out from its runs alone.

    Args:
        settings: The study's settings.
        X: The `n x d` inputs of all runs.
        outputs: Each stage's `n x m` outputs.

    Attributes:
        values: The sentinels of each stage that has any.
        tainted: For each stage, the `n` mask of runs in which it or an ancestor gave
            a sentinel, so that its outputs mean nothing.
    """

    def __init__(
        self, settings: Settings, X: np.ndarray, outputs: Mapping[str, np.ndarray]
    ) -> None:
        self.values: dict[str, np.ndarray] = {}
        self.tainted: dict[str, np.ndarray] = {}
        self._found: dict[int, tuple[str, float]] = {}
        for stage in settings.stages:
            inputs = X[:, settings.upstream_columns(stage.name)]
            # Larger is better for a positive direction; only objectives have one.
            is_last = stage.name == settings.names[-1]
            directions = dict(enumerate(-settings.signs)) if is_last else {}
            self._examine(stage, inputs, outputs[stage.name], directions)

    def with_failures(self, runs: list[Run]) -> list[Run]:
        """Return the runs, with those that gave a sentinel failed."""
        judged = list(runs)
        for row, (stage, value) in self._found.items():
            marked = tuple(name for name, rows in self.tainted.items() if rows[row])
            why = f"Stage {stage!r} returned {value:g}, which is taken for a failure."
            judged[row] = replace(runs[row], status="failed", reason=why, marked=marked)
        return judged

    def warning(self) -> str | None:
        """Return what to tell the user, if there are sentinels."""
        if not self._found:
            return None
        row = min(self._found)
        stage, value = self._found[row]
        return (
            f"Stage {stage!r} returned {value:g} in run {row}, far from its other "
            "values. That looks like a sentinel value, so such runs count as "
            "failed, though their values stay stored. Return NaN for a failure; if the "
            "value is real, return this output on a logarithmic scale."
        )

    def _examine(
        self,
        stage: Stage,
        inputs: np.ndarray,
        table: np.ndarray,
        directions: Mapping[int, float],
    ) -> None:
        tainted = np.zeros(len(table), bool)
        for parent in stage.parents:
            tainted |= self.tainted[parent]
        (rows,) = (~tainted & ~np.isnan(table[:, 0])).nonzero()
        # Equal inputs give equal outputs, which is no sign of anything.
        distinct = rows[np.unique(inputs[rows], axis=0, return_index=True)[1]]
        for column, values in _sentinels(table[distinct], directions).items():
            earlier = self.values.get(stage.name, np.empty(0))
            self.values[stage.name] = np.union1d(earlier, values)
            for row in rows[np.isin(table[rows, column], values)].tolist():
                tainted[row] = True
                self._found.setdefault(row, (stage.name, table[row, column]))
        self.tainted[stage.name] = tainted


def _sentinels(
    table: np.ndarray, directions: Mapping[int, float]
) -> dict[int, np.ndarray]:
    """Return the sentinels in `n x m` outputs, for each column that has any."""
    if len(table) < 3:
        return {}
    sizes = np.abs(table)
    peaks = sizes.max(0)
    # Only a column's largest value can open a gap, and few columns get past this.
    looks_hard_coded = _is_round(peaks) | ((sizes == peaks).sum(0) > 1)
    stands_apart = peaks >= np.maximum(SMALLEST, GAP_ROUND_AND_REPEATED * sizes.min(0))
    found = {}
    for column in np.flatnonzero(looks_hard_coded & stands_apart).tolist():
        values = _in_column(table[:, column], directions.get(column, 0))
        if len(values) and _is_beyond_the_stage(table, column, values):
            found[column] = values
    return found


def _in_column(column: np.ndarray, direction: float) -> np.ndarray:
    """Remove hard-coded values from the top, down to the last wide enough gap."""
    rest, peeled = column, np.empty(0)
    sentinels = peeled
    for _ in range(MOST_KINDS):
        value = rest[np.abs(rest).argmax()]
        is_round = bool(_is_round(value))
        same = np.abs(rest - value) <= 2 * TOLERANCE * abs(value) * is_round
        gap = _gap_needed(value, is_round, same.sum() > 1, direction * value > 0)
        rest, peeled = rest[~same], np.append(peeled, rest[same])
        enough = 2 if _is_obvious(value) else 4
        if abs(value) < SMALLEST or gap == np.inf or len(np.unique(rest)) < enough:
            break
        # Where every value is round, as powers of ten are, roundness says little.
        gap = max(gap, GAP_REPEATED) if _is_round(rest, digits=1).all() else gap
        if abs(value) >= gap * np.abs(rest).max():
            sentinels = peeled
    return np.unique(sentinels)


def _gap_needed(value: float, is_round: bool, repeats: bool, favourable: bool) -> float:
    if favourable and not _is_obvious(value):
        # This would be the best run, so it takes the strongest signs to fail it.
        return GAP_FAVOURABLE if is_round and repeats else np.inf
    if is_round:
        return GAP_ROUND_AND_REPEATED if repeats else GAP_ROUND
    return GAP_REPEATED if repeats else np.inf


def _is_beyond_the_stage(table: np.ndarray, column: int, values: np.ndarray) -> bool:
    """Rule out a field's boundary value, which some points reach and others near."""
    if table.shape[1] < WIDE or _is_obvious(values).all():
        return True
    ordinary = np.abs(table[~np.isin(table[:, column], values)])
    return bool(np.abs(values).min() >= GAP_ROUND_AND_REPEATED * ordinary.max())


def _is_round(values: np.ndarray, digits: int = 2) -> np.ndarray:
    sizes = np.abs(values)
    place = 10.0 ** (np.floor(np.log10(np.where(sizes > 0, sizes, 1))) - digits + 1)
    is_short = _is_close(sizes, (sizes / place).round() * place)
    return is_short | _is_conventional(sizes)


def _is_obvious(values: np.ndarray | float) -> np.ndarray:
    sizes = np.abs(values)
    return _is_conventional(sizes) | (_is_round(sizes) & (sizes >= OBVIOUS))


def _is_conventional(sizes: np.ndarray) -> np.ndarray:
    """Mark fill values, and rows of nines such as 9999, 999.99 or 9.99e20."""
    power = 10.0 ** np.ceil(np.log10(np.where(sizes > 0, sizes, 1)))
    nines = [power * (1 - 10.0**-count) for count in range(3, 7)]
    is_nines = np.any([_is_close(sizes, usual) for usual in nines], 0)
    return is_nines | np.any([_is_close(sizes, fill) for fill in _FILL_VALUES], 0)


def _is_close(sizes: np.ndarray, target: np.ndarray | float) -> np.ndarray:
    return np.abs(sizes - target) <= TOLERANCE * sizes
