"""The data of one step: over the whole space, or around the best run."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.loop.evidence import Evidence, Rows
from botorch_nested.numerics.linalg import working_dtype
from botorch_nested.loop.search import K

ANCHORS = 5
# A stage only drops its far runs if those that remain are this close together.
LOCAL_SHARE = K("KF", 0.25)


@dataclass(frozen=True)
class Task:
    """What one step fits and where it searches, on the unit cube.

    Attributes:
        evidence: The study.
        stages: The stages to model.
        data: The inputs and outputs of each learned stage.
        box: The `2 x d` limits of the search.
        local: Whether this step refines the best run.
    """

    evidence: Evidence
    stages: tuple[Stage, ...]
    data: dict[str, Rows]
    box: np.ndarray
    local: bool

    @property
    def seed(self) -> int:
        """A seed that depends on the study alone, so that a resume repeats it."""
        entropy = [self.evidence.settings.seed, len(self.evidence.runs)]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    @property
    def anchors(self) -> np.ndarray:
        """The `ANCHORS x d` best runs."""
        evidence = self.evidence
        rows = evidence.ranking if len(evidence.ranking) else evidence.done.nonzero()[0]
        return evidence.U[np.resize(rows, ANCHORS)]

    def points(self, status: str) -> np.ndarray:
        """Return the runs with a status that lie in the box."""
        U = self.evidence.U[self.evidence.having(status)]
        return U[((U >= self.box[0]) & (U <= self.box[1])).all(-1)]

    @property
    def shape(self) -> Hashable:
        """Equal for tasks that can be stacked into one batch."""
        evidence, settings = self.evidence, self.evidence.settings
        if settings.costs or settings.candidates is not None or settings.acquisition == "paper":
            return id(self)
        options = {**evidence.study.settings, "seed": None}
        counts = [evidence.done.sum(), evidence.whole.sum(), len(evidence.feasible)]
        counts += [evidence.having("failed").sum(), *map(len, map(self.points, ("pending", "failed")))]
        sizes = [(Z.shape, Y.shape) for Z, Y in self.data.values()]
        functions = [(id(s.function), id(s.trend) * callable(s.trend)) for s in settings.stages]
        return repr((options, counts, sizes, functions, self.local, settings.space.device))


def stack(tasks: Sequence[Task], read: Callable[[Task], np.ndarray]) -> Tensor:
    """Stack one array of each task on the study's device."""
    return tasks[0].evidence.settings.space.tensor([read(task) for task in tasks])


def global_task(evidence: Evidence, direct: bool = False) -> Task:
    """Use every run and search everywhere. `direct` ignores the intermediate outputs."""
    settings = evidence.settings
    d, last = settings.space.dim, settings.stages[-1]
    box = np.array([[0.0] * d, [1.0] * d])
    if direct:
        stage = Stage(last.name, range(d), noise="learn" if settings.is_noisy else None)
        rows = evidence.U[evidence.whole], evidence.outputs[last.name][evidence.whole]
        return Task(evidence, (stage,), {last.name: rows}, box, local=False)
    stages = tuple(_on_unit_cube(stage, evidence) for stage in settings.stages)
    data = {s.name: evidence.stage_rows(s) for s in stages if s.function is None}
    return Task(evidence, stages, data, box, local=False)


def local_task(whole: Task) -> Task:
    """Narrow a task to the best run's neighbourhood.

    Refitted there, a model takes the scale of the neighbourhood, so neither the nugget
    nor a far-off feature of the function limits how finely it resolves the optimum.
    """
    evidence = whole.evidence
    best = evidence.ranking[0]
    U, centre = evidence.U, evidence.U[best]
    d = len(centre)
    ended = (~evidence.having("pending")).nonzero()[0]
    reach = np.abs(U[ended] - centre).max(-1)
    neighbours = ended[reach.argsort(kind="stable")[: d + 2]]
    radius = np.abs(U[neighbours] - centre).max()
    data = {}
    for stage in whole.stages:
        if stage.function is not None:
            continue
        (Z, Y), inputs = whole.data[stage.name], evidence.stage_inputs(stage)
        width = np.where(np.ptp(Z, 0) > 1e-12 * np.abs(Z).max(0), np.ptp(Z, 0), np.inf)
        distance = np.linalg.norm((Z - inputs[best]) / width, axis=-1)
        limit = np.sort(distance)[: K("KA",4) * Z.shape[1] + K("KB",3)][-1]
        if stage.parents:
            # It must also know the outputs that its parents give within the box.
            fed = np.linalg.norm((inputs[neighbours] - inputs[best]) / width, axis=-1)
            limit = max(limit, np.nanmax(fed))
        narrow = 0 < limit < LOCAL_SHARE * distance.max() and stage.trend in (None, "auto")
        keep = distance <= limit if narrow else slice(None)
        data[stage.name] = Z[keep], Y[keep]
    box = np.clip([centre - radius, centre + radius], 0, 1)
    return replace(whole, data=data, box=box, local=True)


def _on_unit_cube(stage: Stage, evidence: Evidence) -> Stage:
    """Make a stage's own functions read unit inputs, as its model does."""
    space, columns = evidence.settings.space, list(stage.inputs)

    def adapted(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def on_unit_inputs(Z: Tensor) -> Tensor:
            h, u = Z.tensor_split([Z.shape[-1] - len(columns)], -1)
            return function(torch.cat([h, space.stretch(u, columns)], -1))

        return on_unit_inputs

    if stage.function is not None:
        return replace(stage, function=adapted(stage.function))
    return replace(stage, trend=adapted(stage.trend)) if callable(stage.trend) else stage
