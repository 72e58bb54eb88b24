"""Searches near the incumbent, with a model of the nearest runs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from botorch_nested.graph import Stage
from botorch_nested.numerics.gp.estimation import Prior
from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.policies.distances import (
    discrete_steps,
    distances,
    kth_smallest,
)
from botorch_nested.strategy.policies.history import TrustRegion, history_of
from botorch_nested.strategy.step import StageData, Step
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData


def search_trust_region(goal: Goal, tuning: Tuning) -> Step | None:
    """Return a local step, unless a global one is due."""
    history = history_of(goal, tuning)
    if history is None or (region := history.region) is None or history.global_is_due:
        return None
    if goal.data.is_noisy and goal.incumbent is not None:
        # The centre is then the model's best run, and not the luckiest.
        region = region._replace(centre=goal.incumbent)
    penalty = history.loss[region.centre] - goal.losses[region.centre, 0]
    return replace(local_step(goal.step(tuning), 1, region), penalty=penalty)


def local_step(step: Step, widening: int, region: TrustRegion) -> Step:
    """Narrow a global step to the neighbourhood of a region's centre.

    Refitted there, a model takes the scale of the neighbourhood, so neither the nugget
    nor a far-off feature of the function limits how finely it resolves the optimum.

    Args:
        step: A step over the whole space.
        widening: Takes that many times the runs, and a box that reaches half of them.
        region: The trust region.
    """
    data, tuning = step.data, step.tuning
    free, centre = data.settings.free_columns, data.U[region.centre]
    space = data.settings.space
    count = int(widening * tuning.neighbours * (data.settings.dimension + 1))
    radius = region.radius
    if widening > 1:
        reach = distances(data, region.centre)[data.done]
        radius = max(radius, kth_smallest(reach, count // 2))
    half_width = radius * np.where(free, tuning.free_reach, 1)
    half_width = half_width + discrete_steps(data, region.centre)
    half_width[space.unordered] = 1

    places = space.features(data.U, ~(free | space.is_fidelity))
    distance = np.linalg.norm(places - places[region.centre], axis=-1)
    near = (distance <= kth_smallest(distance[step.shared], count)) & ~data.is_lower
    if near[step.shared].sum() < 3:
        near = ~data.is_lower
    training = {
        stage.name: _near_rows(step, stage, near, region.centre, count)
        for stage in step.stages
        if stage.function is None
    }
    widths = np.ptp(data.U[near][:, ~(free | space.unordered)], 0)
    span = max(widths.max(initial=0) / 2, radius)
    shared = step.shared[near[step.shared]]
    seen, prior = data.U[[region.centre, *shared]], tuning.local_prior
    if data.settings.output_constraints:
        # Constraints such as a stress over an area are straightened by free scales.
        prior = prior._replace(skew_precision=Prior().skew_precision)
    step = replace(
        step,
        training=training,
        box=np.clip([centre - half_width, centre + half_width], *space.cube),
        extent=np.array([centre - span, centre + span]),
        shared=shared,
        categories={
            column: values if free[column] else values[np.isin(values, seen[:, column])]
            for column, values in step.categories.items()
        },
        deviation_scale=tuning.local_deviation,
        prior=prior,
        is_local=True,
        # The mean leads while it is right. After a miss, a step that weighs the
        # variance finds out what the model has wrong.
        trusts_mean=region.misses % 2 == 0,
        widening=widening,
        restricted=partial(local_step, region=region),
    )
    rows = step.ranking[(step.ranking == region.centre).argmax() :]
    is_inside = step.contains(data.U[rows]).all(-1) | (rows == rows[0])
    return replace(step, ranking=rows[is_inside])


def _near_rows(
    step: Step, stage: Stage, near: np.ndarray, centre: int, count: int
) -> StageData:
    """Keep the rows of the `near` runs, and any others with inputs among theirs."""
    rows, runs = step.training[stage.name], step.data.runs_of(stage)
    if stage.trend not in (None, "auto"):
        return rows  # A fixed trend may need every run.
    kept = np.zeros(len(rows.Z), bool)
    kept[: len(runs)] = near[runs]
    if step.data.is_lower[runs].any():
        kept[: len(runs)] |= _near_lower_rows(step.data, stage, near, centre, count)
    low, high = rows.Z[kept].min(0), rows.Z[kept].max(0)
    kept[len(runs) :] = ((rows.Z >= low) & (rows.Z <= high)).all(-1)[len(runs) :]
    return rows.of_rows(kept)


def _near_lower_rows(
    data: StudyData, stage: Stage, near: np.ndarray, centre: int, count: int
) -> np.ndarray:
    """Mark which of a stage's runs at a lower fidelity its local model is to know.

    Nearness is that of the stage's own inputs, since a coarse h may lie elsewhere.
    """
    runs, space = data.runs_of(stage), data.settings.space
    Z, is_lower = data.stage_inputs(stage), data.is_lower[runs]
    inherited = Z.shape[-1] - len(stage.inputs)
    is_level = space.is_fidelity[list(stage.inputs)]
    widths = np.ptp(Z[runs, :inherited], 0) * np.sqrt(max(inherited / space.dim, 1))
    Z = Z * np.append(1 / np.where(widths > 0, widths, 1), ~is_level)
    distance = np.linalg.norm(Z[runs] - Z[centre], axis=-1)
    if not is_level.any():
        return is_lower & (distance <= kth_smallest(distance, count))
    kept = distance <= kth_smallest(distance[is_lower], count)
    # Those since the last true run explore the region, and may lie at its very edge.
    kept |= runs > np.flatnonzero(data.done)[-1]
    # The nearest to each true run shows how the levels differ there.
    levels = space.level_of(data.X[runs])
    for level in np.unique(levels[is_lower]):
        (own,) = np.nonzero(levels == level)
        kept[own[cdist(Z[runs[near[runs]]], Z[runs[own]]).argmin(-1)]] = True
    return kept & is_lower
