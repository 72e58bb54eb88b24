"""The data of one step: over the whole space, or within the trust region."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.known import Cheap
from botorch_nested.models.cheap import known_model
from botorch_nested.posteriors.shared import WIDE
from botorch_nested.strategy.region import (
    Region,
    distances,
    integer_steps,
    kth_smallest,
    other_labels,
)
from botorch_nested.strategy.rivals import Rivalry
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
        region: The trust region, if this step is local.
        may_be_noisy: Whether the nearest runs disagree, as if by a solver's noise.
        margin: The gain that does not count, in deviations of the objective.
        rivalry: The labels that this step keeps to, if it is their turn.
    """

    data: StudyData
    tuning: Tuning
    stages: tuple[Stage, ...]
    training: dict[str, StageData]
    box: np.ndarray
    extent: np.ndarray
    shared: np.ndarray
    region: Region | None = None
    may_be_noisy: bool = False
    margin: float = 0.0
    rivalry: Rivalry | None = None

    @property
    def local(self) -> bool:
        return self.region is not None

    @property
    def trusts_mean(self) -> bool:
        """Whether the step is to gain at once, more than to learn."""
        if self.data.front is None:
            return self.local
        return len(self.data.runs) % self.tuning.bold_period > 0

    @property
    def shrink(self) -> float:
        """The factor on every deviation."""
        if self.rivalry is not None:
            return self.tuning.rival_deviation
        return self.tuning.local_deviation if self.trusts_mean else 1.0

    @property
    def seed(self) -> int:
        """A seed that depends on the study alone, so that a resume repeats it."""
        entropy = [self.data.settings.seed, len(self.data.runs)]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    @property
    def ranking(self) -> np.ndarray:
        """The runs to improve on, best first. A local step begins at its centre."""
        data = self.data
        rows = data.ranking if len(data.ranking) else data.done.nonzero()[0]
        if self.rivalry is not None:
            categories = data.U[data.feasible, self.rivalry.column]
            is_rival = np.isin(categories, self.rivalry.categories)
            return data.feasible[is_rival] if is_rival.any() else rows
        if self.region is None:
            return rows
        rows = rows[(rows == self.region.centre).argmax() :]
        return rows[self.contains(data.U[rows]).all(-1) | (rows == rows[0])]

    @property
    def anchors(self) -> np.ndarray:
        """The `ANCHORS x d` best runs; with several objectives, some of the front."""
        data, rows = self.data, self.ranking
        if data.front is not None and not self.local:
            rows = data.feasible[data.front.rows]
            rows = np.random.default_rng(self.seed).permutation(rows)
        return data.U[np.resize(rows, ANCHORS)]

    @property
    def is_smooth(self) -> bool:
        """Whether the score has a gradient, and a learned last stage to smooth it."""
        has_cheap = any(
            isinstance(s.function, Cheap) for s in self.data.settings.stages
        )
        is_direct = len(self.stages) < len(self.data.settings.stages)
        return is_direct or not (has_cheap or self.stages[-1].function is not None)

    @cached_property
    def categories(self) -> dict[int, np.ndarray]:
        """The unit values of each unordered choice; locally, those that have runs."""
        settings, categories = self.data.settings, {}
        for column in np.flatnonzero(settings.space.unordered).tolist():
            values = settings.space.unit_levels(column)
            if self.region is not None and not settings.free_columns[column]:
                runs = [self.region.centre, *self.shared]
                values = values[np.isin(values, self.data.U[runs, column])]
            if self.rivalry is not None and self.rivalry.column == column:
                values = np.array(self.rivalry.categories)
            categories[column] = values
        return categories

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
            or settings.objectives > 1
            or not settings.is_plain
            or settings.candidates is not None
            or settings.acquisition == "paper"
            or data.is_noisy
            or data.having("failed").any()
            or any(stage.function is not None for stage in settings.stages)
            or any(rows.Y.shape[-1] > WIDE for rows in self.training.values())
        ):
            return id(self)
        options = {**data.study.settings, "seed": None}
        counts = [data.done.sum(), len(self.shared), len(data.feasible)]
        counts += [len(self.points("pending")), self.local, self.may_be_noisy]
        sizes = [(rows.Z.shape, rows.Y.shape) for rows in self.training.values()]
        trends = [id(stage.trend) for stage in settings.stages if callable(stage.trend)]
        return repr((options, counts, sizes, trends, settings.space.device))


def stack(steps: Sequence[Step], read: Callable[[Step], np.ndarray]) -> Tensor:
    """Stack one array of each step on the study's device."""
    return steps[0].data.settings.space.tensor([read(step) for step in steps])


def global_step(data: StudyData, tuning: Tuning, direct: bool = False) -> Step:
    """Gather all the data. `direct` models the objective without the other stages."""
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
    )


def local_step(step: Step, region: Region, widening: int = 1) -> Step:
    """Narrow a global step to the neighbourhood of a region's centre.

    Refitted there, a model takes the scale of the neighbourhood, so neither the nugget
    nor a far-off feature of the function limits how finely it resolves the optimum.
    `widening` takes that many times the runs, and a box that reaches half of them.
    """
    data, tuning = step.data, step.tuning
    free, centre = data.settings.free_columns, data.U[region.centre]
    space = data.settings.space
    count = int(widening * tuning.neighbours * (data.settings.dimension + 1))
    reach = distances(data, region.centre)
    radius = region.radius
    if widening > 1:
        radius = max(radius, kth_smallest(reach[data.done], count // 2))
    half_width = radius * np.where(free, tuning.free_reach, 1)
    half_width = half_width + integer_steps(data, region.centre)
    half_width[space.unordered] = 1

    places = space.features(data.U, ~free)
    distance = np.linalg.norm(places - places[region.centre], axis=-1)
    near = distance <= kth_smallest(distance[step.shared], count)
    # One run in a corner where the simulator blows up would bend the whole model.
    slope = np.abs(data.objective - data.objective[region.centre])
    slope /= distance.clip(min=1e-12)
    may_be_noisy = widening > 1 or _close_runs_disagree(
        step, distance[near], slope[near]
    )
    is_steep = slope > tuning.steepness * np.nanmedian(slope[near])
    # Another label may jump, and the model would go back to one that it was not shown.
    is_steep &= ~other_labels(data, region.centre)
    near &= ~is_steep | (reach <= radius) | data.is_noisy | may_be_noisy
    if near[step.shared].sum() < 3:
        near[:] = True
    training = {
        stage.name: _near_rows(step, stage, near)
        for stage in step.stages
        if stage.function is None
    }
    widths = np.ptp(data.U[near][:, ~(free | space.unordered)], 0)
    span = max(widths.max(initial=0) / 2, radius)
    return replace(
        step,
        training=training,
        box=np.clip([centre - half_width, centre + half_width], *space.cube),
        extent=np.array([centre - span, centre + span]),
        shared=step.shared[near[step.shared]],
        region=region,
        may_be_noisy=may_be_noisy,
    )


def rival_step(step: Step, rivalry: Rivalry) -> Step:
    """Narrow a global step to some labels of a choice, near their best run.

    That run is also the one to improve on. Measured against a polished optimum, a label
    that was only tried at poor points would never get a second chance.
    """
    step, space = replace(step, rivalry=rivalry), step.data.settings.space
    row, free = step.ranking[0], step.data.settings.free_columns
    half_width = step.tuning.rival_radius + integer_steps(step.data, row)
    half_width[space.unordered | free] = 1
    centre = step.data.U[row]
    box = np.clip([centre - half_width, centre + half_width], *space.cube)
    return replace(step, box=box)


def _close_runs_disagree(step: Step, distance: np.ndarray, slope: np.ndarray) -> bool:
    """Whether the objective's slopes from the centre grow as runs come closer to it.

    Near an optimum they fall, and at a kink they stay. Only noise makes them grow.
    """
    usable = np.isfinite(slope) & (distance > 0)
    slopes = slope[usable][distance[usable].argsort()]
    if not step.tuning.nugget or len(slopes) < 6:
        return False
    closest, *_, farthest = map(np.median, np.array_split(slopes, 3))
    return bool(closest > step.tuning.disagreement * farthest)


def _near_rows(step: Step, stage: Stage, near: np.ndarray) -> StageData:
    """Keep the rows of the `near` runs, and any others with inputs among theirs."""
    rows, runs = step.training[stage.name], step.data.runs_of(stage)
    if stage.trend not in (None, "auto"):
        return rows  # A fixed trend may need every run.
    kept = np.zeros(len(rows.Z), bool)
    kept[: len(runs)] = near[runs]
    low, high = rows.Z[kept].min(0), rows.Z[kept].max(0)
    kept[len(runs) :] = ((rows.Z >= low) & (rows.Z <= high)).all(-1)[len(runs) :]
    return rows.of_rows(kept)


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
                x = x.where(
                    x.new_tensor(rounded) == 0, x.new_tensor(nearest).view_as(x)
                )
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
