"""The data of one step: over the whole space, or around the best run."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.models.cheap import known_model
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.evidence import Evidence, Rows
from botorch_nested.study.formulas import on_plain_arrays

ANCHORS = 5


@dataclass(frozen=True)
class Step:
    """What one step fits and where it searches, on the unit cube.

    Attributes:
        evidence: The study.
        tuning: The strategy's constants.
        stages: The stages to model.
        data: The inputs and outputs of each learned stage.
        box: The `2 x d` limits of the search.
        shared: The runs that lead the data of every stage, in that order.
        local: Whether this step refines the best run.
    """

    evidence: Evidence
    tuning: Tuning
    stages: tuple[Stage, ...]
    data: dict[str, Rows]
    box: np.ndarray
    shared: np.ndarray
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

    def contains(self, U: np.ndarray) -> np.ndarray:
        """Mark the coordinates of `... x d` unit points that lie in the box."""
        return (U >= self.box[0]) & (U <= self.box[1])

    def points(self, status: str) -> np.ndarray:
        """Return the runs with a status that lie in the box."""
        U = self.evidence.U[self.evidence.having(status)]
        return U[self.contains(U).all(-1)]

    @property
    def shape(self) -> Hashable:
        """Equal for steps that can be stacked into one batch."""
        evidence, settings = self.evidence, self.evidence.settings
        if (
            settings.costs
            or settings.candidates is not None
            or settings.acquisition == "paper"
        ):
            return id(self)
        options = {**evidence.study.settings, "seed": None}
        counts = [evidence.done.sum(), len(self.shared), len(evidence.feasible)]
        counts += [
            evidence.having("failed").sum(),
            *map(len, map(self.points, ("pending", "failed"))),
        ]
        sizes = [(Z.shape, Y.shape) for Z, Y in self.data.values()]
        functions = [
            (id(s.function), id(s.trend) * callable(s.trend)) for s in settings.stages
        ]
        return repr(
            (
                options,
                counts,
                sizes,
                functions,
                self.local,
                self.tuning,
                settings.space.device,
            )
        )


def stack(steps: Sequence[Step], read: Callable[[Step], np.ndarray]) -> Tensor:
    """Stack one array of each step on the study's device."""
    return steps[0].evidence.settings.space.tensor([read(step) for step in steps])


def make_step(
    evidence: Evidence, tuning: Tuning, local: bool = False, direct: bool = False
) -> Step:
    """Gather a step's data. `direct` models the objective without the other stages."""
    settings, whole = evidence.settings, np.flatnonzero(evidence.whole)
    d, last = settings.space.dim, settings.stages[-1]
    if direct:
        noise = "learn" if settings.is_noisy else None
        stages: tuple[Stage, ...] = (Stage(last.name, range(d), noise=noise),)
    else:
        stages = tuple(_on_unit_cube(stage, evidence) for stage in settings.stages)
    data = {s.name: evidence.stage_rows(s) for s in stages if s.function is None}
    step = Step(
        evidence, tuning, stages, data, np.array([[0.0] * d, [1.0] * d]), whole, False
    )
    return _narrowed(step) if local else step


def _narrowed(step: Step) -> Step:
    """Keep to the neighbourhood of the best run.

    Refitted there, a model takes the scale of the neighbourhood, so neither the nugget
    nor a far-off feature of the function limits how finely it resolves the optimum.
    """
    evidence = step.evidence
    best = evidence.ranking[0]
    centre = evidence.U[best]
    reach = np.abs(evidence.U - centre).max(-1)
    radius = _kth_smallest(reach[~evidence.having("pending")], len(centre) + 2)
    # Positions among the whole runs, which lead the data of every stage.
    (shared,) = (reach[step.shared] <= radius).nonzero()
    data = {}
    for stage in (stage for stage in step.stages if stage.function is None):
        (Z, Y), inputs = step.data[stage.name], evidence.stage_inputs(stage)
        width = np.where(np.ptp(Z, 0) > 1e-12 * np.abs(Z).max(0), np.ptp(Z, 0), np.inf)
        distance = np.linalg.norm((Z - inputs[best]) / width, axis=-1)
        # Beyond its nearest rows, it must know every input that the box gives it.
        in_box = np.linalg.norm(
            (inputs[reach <= radius] - inputs[best]) / width, axis=-1
        )
        neighbours = 4 * Z.shape[1] + 3
        limit = max(_kth_smallest(distance, neighbours), np.nanmax(in_box))
        if (
            not 0 < limit < step.tuning.local_share * distance.max()
            or stage.trend
            not in (
                None,
                "auto",
            )
        ):
            limit = np.inf
        rows = np.concatenate(
            [shared, np.setdiff1d((distance <= limit).nonzero()[0], shared)]
        )
        data[stage.name] = Z[rows], Y[rows]
    box = np.clip([centre - radius, centre + radius], 0, 1)
    return replace(step, data=data, box=box, shared=step.shared[shared], local=True)


def _kth_smallest(values: np.ndarray, k: int) -> float:
    return np.sort(values)[:k][-1]


def _on_unit_cube(stage: Stage, evidence: Evidence) -> Stage:
    """Make a stage's own functions read unit inputs, as its model does."""
    space, columns = evidence.settings.space, list(stage.inputs)

    def adapted(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def on_unit_inputs(Z: Tensor) -> Tensor:
            h, u = Z.tensor_split([Z.shape[-1] - len(columns)], -1)
            return function(torch.cat([h, space.stretch(u, columns)], -1))

        return on_unit_inputs

    if stage.function is not None:
        plain = on_plain_arrays(evidence.settings, evidence.study, stage)
        reads = evidence.stage_inputs(stage).shape[-1]
        model = known_model(plain, reads, evidence.outputs[stage.name].shape[-1])
        return replace(stage, function=adapted(model))
    return (
        replace(stage, trend=adapted(stage.trend)) if callable(stage.trend) else stage
    )
