"""Chooses the inputs that only the closing known stages read, once h is simulated."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import torch
from scipy.stats import qmc

from botorch_nested.graph import Stage
from botorch_nested.known import Cheap
from botorch_nested.models.cheap import known_outputs
from botorch_nested.numerics.solvers.descent import Measure, best_first, descend
from botorch_nested.strategy.acquisition import with_one_loss
from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.maximize.nonsmooth import descend_mixed
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.constraints.domain import Domain, placed
from botorch_nested.study.data import StudyData
from botorch_nested.study.formulas import on_plain_arrays


@torch.no_grad()
def best_free_inputs(goal: Goal, tuning: Tuning, row: int) -> np.ndarray:
    """Return a run's `d` point, with the free inputs that suit its outputs best."""
    data, settings, space = goal.data, goal.settings, goal.settings.space
    free, here = settings.free_columns, data.U[row]
    rng = np.random.default_rng([settings.seed, row])
    count = tuning.free_samples * free.sum()
    spread = qmc.Sobol(space.dim, rng=rng).random_base2(int(np.ceil(np.log2(count))))
    # The best run's choice makes sure that a like h never does worse than it did.
    known_good = data.U[goal.ranking[:1]]
    samples = np.where(free, space.snap(np.vstack([here, known_good, spread])), here)
    domain = None if settings.is_plain else _free_domain(data, row)
    if domain is not None:
        samples[-len(spread) :] = domain.scattered(samples[-len(spread) :], rng)
        if not len(samples := placed(domain.settle(samples))):
            return data.X[row]
    measure = _with_one_loss(goal, _closing_measure(goal, row, samples), samples)
    measures = measure(samples)
    order = best_first(measures)
    if np.isnan(measures[order[0]]).any():
        return data.X[row]

    def refined(start: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        if domain is not None:
            iterations = tuning.descent_iterations
            return descend_mixed(domain, measure, start, iterations, tolerance)
        box = np.where(free & ~space.integer, [[0], [1]], start)
        return descend(measure, start, box, tuning.descent_iterations, tolerance)

    starts = samples[order[: tuning.free_starts]]
    found = [refined(start, tuning.rough_tolerance) for start in starts]
    point, value = found[best_first(np.array([value for _, value in found]))[0]]
    while domain is None and len(neighbours := _integer_neighbours(data, point)):
        nearest = neighbours[best_first(measure(neighbours))[0]]
        moved, moved_value = refined(nearest, tuning.rough_tolerance)
        if best_first(np.stack([value, moved_value]))[0] == 0:
            break
        point, value = moved, moved_value
    point, _ = refined(point, tuning.free_tolerance)
    x = np.where(free, space.from_unit(point), data.X[row])
    return x if domain is None or domain.constraints.allows(x[None])[0] else data.X[row]


def _free_domain(data: StudyData, row: int) -> Domain:
    """Return where a run's free inputs may go, given its others."""
    settings, free = data.settings, data.settings.free_columns
    box = np.where(free, settings.space.cube, data.U[row])
    return Domain(settings.space, settings.input_constraints.reading(free), box)


def _with_one_loss(goal: Goal, measure: Measure, samples: np.ndarray) -> Measure:
    """Merge the losses of a measure as the goal does, given what samples reach."""
    count, seen = goal.settings.objectives, measure(samples)
    is_feasible = np.isfinite(seen).all(-1) & (seen[:, count:] <= 0).all(-1)
    scalarize = goal.scalarizer(seen[is_feasible, :count])
    return lambda U: with_one_loss(measure(U), count, scalarize)


def _integer_neighbours(data: StudyData, point: np.ndarray) -> np.ndarray:
    """Return the unit points 1, 2, 4, ... steps away in one free integer."""
    settings, space = data.settings, data.settings.space
    moves = [
        side * 2**power * np.eye(space.dim)[column]
        for column in np.flatnonzero(settings.free_columns & space.integer)
        for power in range(int(np.log2(space.high[column] - space.low[column])) + 1)
        for side in (-1, 1)
    ]
    X = space.from_unit(point) + np.reshape(moves, (-1, space.dim))
    U = space.to_unit(X.clip(space.low, space.high))
    return np.where(settings.free_columns, U, point)


def _closing_measure(goal: Goal, row: int, samples: np.ndarray) -> Measure:
    """Return the losses and the limits of the closing stages, given a run's outputs."""
    data, settings, space = goal.data, goal.settings, goal.settings.space
    study = data.study
    closing = [on_plain_arrays(settings, study, s) for s in settings.closing_stages]
    names, free = [stage.name for stage in closing], settings.free_columns
    simulated = {n: v for n, v in data.runs[row].arrays.items() if n not in names}
    limits = [limit for limit in settings.output_bounds if limit.stage in names]
    widths = {name: study.width(name) for name in names}

    def evaluate(stage: Stage, Z: np.ndarray) -> np.ndarray:
        if (width := widths[stage.name]) is None:
            first = known_outputs(stage, space.tensor(Z[:1]))
            width = widths[stage.name] = first.numel()
        if isinstance(stage.function, Cheap):
            return stage.function.table(Z, Z.shape[-1] - len(stage.inputs), width)
        return known_outputs(stage, space.tensor(Z)).reshape(-1, width).cpu().numpy()

    def measure(U: np.ndarray) -> np.ndarray:
        X = np.where(free, space.from_unit(U), data.X[row])
        outputs = {
            name: np.tile(values, (len(X), 1)) for name, values in simulated.items()
        }
        for stage in closing:
            parts = [outputs[parent] for parent in stage.parents]
            Z = np.hstack([*parts, X[:, list(stage.inputs)]])
            outputs[stage.name] = evaluate(stage, Z)
        losses = goal.loss_of(outputs[names[-1]][:, : settings.objectives])
        excesses = [limit.excess(outputs[limit.stage]) for limit in limits]
        return np.column_stack([losses, *excesses])

    for start in samples:
        # Until a run has ended, a call that works has to show each stage's width.
        with suppress(Exception):
            measure(start[None])
            return measure
    return lambda U: np.full((len(U), settings.objectives), np.nan)
