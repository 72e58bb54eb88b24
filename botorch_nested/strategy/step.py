"""The data of one step: over the whole space, or within the trust region."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.known import Cheap
from botorch_nested.models.cheap import known_model
from botorch_nested.numerics.gp.estimation import Prior
from botorch_nested.posteriors.shared import WIDE
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.constraints.domain import Domain
from botorch_nested.study.data import StudyData
from botorch_nested.study.formulas import on_plain_arrays

ANCHORS = 5


class StageData(NamedTuple):
    """A stage's `n x k` inputs, `n x m` outputs, and any `n x m` told variances."""

    Z: np.ndarray
    Y: np.ndarray
    noise: np.ndarray | None

    def of_rows(self, rows: np.ndarray) -> StageData:
        noise = None if self.noise is None else self.noise[rows]
        return StageData(self.Z[rows], self.Y[rows], noise)


@dataclass(frozen=True)
class Step:
    """What one step fits and where it searches, on the unit cube.

    Attributes:
        data: The study.
        tuning: The strategy's constants.
        stages: The stages to model.
        training: What each learned stage is fitted to.
        box: The `2 x d` limits of the search.
        extent: The `2 x d` ranges that lengthscales are measured against.
        shared: The runs that lead the data of every stage, in that order.
        ranking: The runs to improve on, best first.
        anchor_rows: The runs to sample beside; by default the first of `ranking`.
        categories: The unit values that each categorical variable may take.
        deviation_scale: The factor on every standard deviation. Below 1, the step is to
            gain at once more than to learn.
        margin: The improvement that does not count, in deviations of the objective.
        penalty: What the merit function adds to the loss of the first of `ranking`.
        prior: That of the learned stages, as in `KrigingModel`.
        is_local: Whether it is within a trust region.
        trusts_mean: Whether known stages are first searched at the prediction alone.
        warps_objectives: Whether the last stage may learn a scale for its outputs.
        widening: The factor on the number of runs that a local model knows.
        restricted: Narrows another global step, given a widening, as this one was.
    """

    data: StudyData
    tuning: Tuning
    stages: tuple[Stage, ...]
    training: dict[str, StageData]
    box: np.ndarray
    extent: np.ndarray
    shared: np.ndarray
    ranking: np.ndarray
    categories: dict[int, np.ndarray]
    anchor_rows: np.ndarray | None = None
    deviation_scale: float = 1.0
    margin: float = 0.0
    penalty: float = 0.0
    prior: Prior | bool = True
    is_local: bool = False
    trusts_mean: bool = False
    warps_objectives: bool = True
    widening: int = 1
    restricted: Callable[[Step, int], Step] = lambda step, _: step

    @property
    def seed(self) -> int:
        """A seed that depends on the study alone, so that a resume repeats it."""
        entropy = [self.data.settings.seed, len(self.data.runs)]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    @property
    def anchors(self) -> np.ndarray:
        """The `ANCHORS x d` unit points to sample beside."""
        rows = self.ranking if self.anchor_rows is None else self.anchor_rows
        return self.data.U[np.resize(rows, ANCHORS)]

    @cached_property
    def domain(self) -> Domain:
        """The points of the box that may be run."""
        settings = self.data.settings
        return Domain(
            settings.space, settings.input_constraints, self.box, self.categories
        )

    def contains(self, U: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Mark the coordinates of `... x d` unit points that lie in the box."""
        inside = (U >= self.box[0] - slack) & (U <= self.box[1] + slack)
        for column, values in self.categories.items():
            inside[..., column] = np.isin(U[..., column], values)
        return inside

    def points(self, status: str) -> np.ndarray:
        """Return the runs with a status that lie in the box."""
        U = self.data.U[self.data.having(status)]
        return U[self.contains(U).all(-1)]

    @property
    def shape(self) -> Hashable:
        """Equal for steps that can be stacked into one batch."""
        data, settings = self.data, self.data.settings
        if (
            settings.costs
            or settings.space.levels
            or settings.input_constraints
            or settings.output_constraints
            or settings.candidates is not None
            or settings.acquisition == "paper"
            or data.is_noisy
            or data.having("failed").any()
            or any(stage.function is not None for stage in settings.stages)
            or any(rows.Y.shape[-1] > WIDE for rows in self.training.values())
        ):
            return id(self)
        options = {**data.study.settings, "seed": None}
        counts = [data.done.sum(), len(self.shared), data.is_feasible.sum()]
        counts += [len(self.points("pending")), self.is_local]
        sizes = [(rows.Z.shape, rows.Y.shape) for rows in self.training.values()]
        trends = [id(stage.trend) for stage in settings.stages if callable(stage.trend)]
        return repr((options, counts, sizes, trends, settings.space.device))


def stack(steps: Sequence[Step], read: Callable[[Step], ArrayLike]) -> Tensor:
    """Stack one array of each step on the study's device."""
    return steps[0].data.settings.space.tensor([read(step) for step in steps])


def global_step(
    data: StudyData, tuning: Tuning, ranking: np.ndarray, direct: bool = False
) -> Step:
    """Return a step that fits all runs and searches the whole space.

    Args:
        data: The study.
        tuning: The strategy's constants.
        ranking: The runs to improve on, best first.
        direct: Whether to model the objectives without the other stages.
    """
    settings = data.settings
    d, last = settings.space.dim, settings.stages[-1]
    if direct:
        noise = "learn" if data.is_noisy else None
        whole = Stage(last.name, range(d), noise=noise, transform=last.transform)
        stages: tuple[Stage, ...] = (whole,)
    else:
        stages = tuple(_on_unit_cube(stage, data) for stage in settings.stages)
    training = {
        s.name: StageData(*data.stage_rows(s), None if direct else data.stage_noise(s))
        for s in stages
        if s.function is None
    }
    cube = np.array([[0.0] * d, [1.0] * d])
    return Step(
        data,
        tuning,
        stages,
        training,
        box=settings.space.cube,
        extent=cube,
        shared=np.flatnonzero(data.whole),
        ranking=ranking,
        categories={
            column: settings.space.unit_levels(column)
            for column in np.flatnonzero(settings.space.unordered).tolist()
        },
    )


def _on_unit_cube(stage: Stage, data: StudyData) -> Stage:
    """Make a stage's own functions read unit inputs, as its model does."""
    space, columns = data.settings.space, list(stage.inputs)
    # Ordinary Python may index with an integer, so it never gets a fraction.
    has_levels = (space.discrete | space.fixed) & isinstance(stage.function, Cheap)
    rounded = (has_levels | space.unordered)[columns]

    def adapted(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def on_unit_inputs(Z: Tensor) -> Tensor:
            h, u = Z.tensor_split([Z.shape[-1] - len(columns)], -1)
            x = space.stretch(u, columns)
            if rounded.any():
                values = x.detach().reshape(-1, len(columns)).cpu().double().numpy()
                nearest = space.nearest(space.embed(values, columns))[:, columns]
                is_kept = x.new_tensor(rounded) == 0
                x = x.where(is_kept, x.new_tensor(nearest).view_as(x))
            return function(torch.cat([h, x], -1))

        return on_unit_inputs if columns else function

    if stage.function is not None:
        plain = on_plain_arrays(data.settings, data.study, stage)
        reads = data.stage_inputs(stage).shape[-1]
        model = known_model(plain, reads, data.outputs[stage.name].shape[-1])
        return replace(stage, function=adapted(model))
    return (
        replace(stage, trend=adapted(stage.trend)) if callable(stage.trend) else stage
    )
