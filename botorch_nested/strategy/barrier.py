"""Learns where runs fail, from their status alone: no output is invented for them.

A mere probability would not do as a barrier: improvement is never disproved where runs
fail, so it soon outweighs any factor.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.improvement import bounded_log
from botorch_nested.checks import ConflictingRunsWarning
from botorch_nested.graph import Stage
from botorch_nested.models.encoding import EncodedStage
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.numerics.solvers.bundle import shortest_solution
from botorch_nested.strategy.step import Step, stack
from botorch_nested.study.data import StudyData


class FailureBarrier:
    """A log barrier around the region where runs are expected to fail.

    A global step keeps well clear of it, by a model of the status. A local step goes
    right up to a plane between the nearby successes and failures, since optima often
    lie on that edge: whichever way the run ends, the next plane is better placed.
    """

    def __init__(self, steps: Sequence[Step]) -> None:
        step = steps[0]
        self.safe_level, self.width = step.tuning.safe_level, np.ptp(step.box, 0).max()
        self.predictor, self.edge = None, None
        self.reader = _reader(step.data)
        is_reported = step.data.is_explained.any()
        self.reported = ReportedConstraints(step.data) if is_reported else None
        if not _unexplained(step.data).any():
            return
        if step.is_local:
            self.edge = _local_edge(step)
        is_near = step.contains(step.data.U[_unexplained(step.data)]).all(-1).any()
        if not step.is_local or (self.edge is None and is_near):
            U, status = stack(steps, _with_status).tensor_split([-1], -1)
            U = self.reader.gather(U, {})
            model = KrigingModel(U, status, kernel="exp", trend="constant", noise=1e-6)
            self.predictor = model.fit().predictor

    @property
    def exists(self) -> bool:
        parts = self.edge, self.predictor, self.reported
        return any(part is not None for part in parts)

    def room(self, U: Tensor) -> Tensor:
        """Map `N x R x d` unit points to `N x R` values, positive where safe."""
        room = self._room_by_status(self.reader.gather(U, {}))
        return room if self.reported is None else room.minimum(self.reported.room(U))

    def _room_by_status(self, U: Tensor) -> Tensor:
        if self.edge is not None:
            return (self.edge.offset - U @ U.new_tensor(self.edge.normal)) / self.width
        if self.predictor is None:
            return torch.ones_like(U[..., 0])
        status = self.predictor.moments(U.unsqueeze(-2), fused=True)[0][..., 0, 0]
        return status - self.safe_level

    def __call__(self, U: Tensor, score: Tensor) -> Tensor:
        """Lower the `N x R` scores of `N x R x d` unit points."""
        if not self.exists:
            return score
        room, weight = self.room(U), 2 if self.edge is None else 0.05
        barrier = weight * room.clamp(1e-30, 1 - self.safe_level).log()
        # Bounded, so that even a hopeless score beats any point behind the barrier.
        return torch.where(room > 0, bounded_log(score) + barrier, 1e16 * (room - 1))


class ReportedConstraints:
    """A model of the output constraints that failed runs have reported as broken.

    Many simulators check a margin first, and give nothing else if it is not met.
    """

    def __init__(self, data: StudyData) -> None:
        columns = (data.excess[data.is_explained] > 0).any(0)
        excess, tensor = data.excess[:, columns], data.settings.space.tensor
        rows = np.isfinite(excess).any(-1)
        # Where a run stopped before it reached a check, the others' mean stands in.
        excess = np.where(np.isnan(excess), np.nanmean(excess, 0), excess)[rows]
        self.reader = _reader(data)
        U = self.reader.gather(tensor(data.U[rows]), {})
        trend = "linear" if len(U) > U.shape[-1] + 1 else "constant"
        scaled = tensor(excess / np.abs(excess).max(0))
        with warnings.catch_warnings(action="ignore", category=ConflictingRunsWarning):
            self.predictor = KrigingModel(U, scaled, trend=trend).fit().predictor

    def room(self, U: Tensor) -> Tensor:
        """Map `N x R x d` unit points to `N x R` values, positive where all are met."""
        Z = self.reader.gather(U, {}).unsqueeze(-2)
        return -self.predictor.moments(Z, fused=True)[0][..., 0, :].amax(-1)


class _Plane(NamedTuple):
    """Unit points u are safe while u . normal stays below the offset."""

    normal: np.ndarray
    offset: float


def _local_edge(step: Step) -> _Plane | None:
    """Return the widest plane between the nearest successes and failures, if any."""
    data, reader = step.data, _reader(step.data)
    failed, columns = _unexplained(data), _suspect_columns(data)
    U, centre = (
        reader.gather(torch.from_numpy(points), {}).numpy()
        for points in (data.U, step.anchors[0])
    )
    columns = columns[reader.sources] if isinstance(reader, EncodedStage) else columns
    offsets = (U - centre) * columns
    reach = np.linalg.norm(offsets, axis=-1)
    ended = np.flatnonzero(failed | data.done)
    near = ended[reach[ended].argsort()][: step.tuning.edge_runs * (columns.sum() + 1)]
    # A curved edge is flat only close by, so far runs go until a plane fits.
    while failed[near].any() and (unit := reach[near].max()) > 0:
        points = np.column_stack([offsets[near] / unit, np.ones(len(near))])
        sides = np.where(failed[near, None], points, -points)
        weights = shortest_solution(sides, np.ones(len(near)))
        if weights is not None and (size := np.linalg.norm(weights[:-1])) > 0:
            normal = weights[:-1] / size
            return _Plane(normal, normal @ centre - weights[-1] * unit / size)
        near = near[: 3 * len(near) // 4]
    return None


def _unexplained(data: StudyData) -> np.ndarray:
    """Mark the runs that failed, or failed a pass/fail output, and give no margin."""
    return (data.failed & ~data.is_explained) | data.is_rejected


def _reader(data: StudyData) -> Stage:
    """Return a stage that reads all variables, and categories as such."""
    space = data.settings.space
    stage = Stage("barrier", range(space.dim))
    categories = {
        column: list(dict.fromkeys([*data.U[:, column], *space.unit_levels(column)]))
        for column in np.flatnonzero(space.unordered).tolist()
    }
    return EncodedStage.of(stage, categories) if categories else stage


def _suspect_columns(data: StudyData) -> np.ndarray:
    """Mark the variables that some run had read by the time it failed."""
    columns = np.zeros(data.settings.space.dim, bool)
    for row in np.flatnonzero(_unexplained(data)):
        for stage in data.settings.stages:
            columns[list(stage.inputs)] = True
            if np.isnan(data.outputs[stage.name][row, 0]):
                break
    return columns & ~data.settings.free_columns


def _with_status(step: Step) -> np.ndarray:
    data = step.data
    ended = data.done | _unexplained(data)
    return np.column_stack([data.U, 1 - 2.0 * _unexplained(data)])[ended]
