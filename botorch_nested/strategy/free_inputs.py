"""Chooses the inputs that only the closing known stages read, once h is simulated."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from scipy.stats import qmc

from botorch_nested.graph import Stage
from botorch_nested.known import Cheap
from botorch_nested.models.cheap import known_outputs
from botorch_nested.numerics.solvers.descent import Measure
from botorch_nested.strategy.acquisition import with_one_loss
from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.maximize.driver import maximize, refine
from botorch_nested.strategy.maximize.nonsmooth import NonsmoothSolver
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.constraints.combined import COMBINED
from botorch_nested.study.constraints.domain import Domain, distinct
from botorch_nested.study.formulas import on_plain_arrays


@torch.no_grad()
def best_free_inputs(goal: Goal, tuning: Tuning, row: int) -> np.ndarray:
    """Return a run's `d` point, with the free inputs that suit its outputs best."""
    data, settings, space = goal.data, goal.settings, goal.settings.space
    free, here = settings.free_columns, data.U[row]
    box = np.where(free, space.cube, here)
    domain = Domain(space, settings.input_constraints.reading(free), box)
    rng = np.random.default_rng([settings.seed, row])
    count = tuning.free_samples * free.sum()
    spread = qmc.Sobol(space.dim, rng=rng).random_base2(int(np.ceil(np.log2(count))))
    # The incumbent's choice makes sure that a like h never does worse than it did.
    spread = domain.with_random_categories(spread, rng)
    points = np.vstack([here, data.U[goal.ranking[:1]], spread])
    samples = distinct(domain.project(np.where(free, points, here)))
    if not len(samples):
        return data.X[row]
    measure = _with_one_loss(goal, _closing_measure(goal, row, samples), samples)
    rough = NonsmoothSolver(
        measure, domain, tuning.descent_iterations, tuning.rough_tolerance
    )
    best = maximize(rough, domain, [(samples, tuning.free_starts)], held=~free)[:1]
    fine = replace(rough, tolerance=tuning.fine_tolerance)
    polished = refine(fine, domain, best, ~free | space.discrete)
    best = fine.best_first(np.vstack([best, polished]))[:1]
    x = np.where(free, space.from_unit(best), data.X[row])
    is_usable = not np.isnan(measure(best)).any() and domain.constraints.allows(x).all()
    return x[0] if is_usable else data.X[row]


def _with_one_loss(goal: Goal, measure: Measure, samples: np.ndarray) -> Measure:
    """Merge the losses of a measure as the goal does, given what samples reach."""
    count, seen = goal.settings.objectives, measure(samples)
    is_feasible = np.isfinite(seen).all(-1) & (seen[:, count:] <= 0).all(-1)
    scalarize = goal.scalarizer(seen[is_feasible, :count])
    return lambda U: with_one_loss(measure(U), count, scalarize)


def _closing_measure(goal: Goal, row: int, samples: np.ndarray) -> Measure:
    """Return the closing stages' losses and constraints, given a run's outputs."""
    data, settings, space = goal.data, goal.settings, goal.settings.space
    study = data.study
    closing = [on_plain_arrays(settings, study, s) for s in settings.closing_stages]
    names, free = [stage.name for stage in closing], settings.free_columns
    simulated = {n: v for n, v in data.runs[row].arrays.items() if n not in names}
    sides = [
        side for side in settings.output_bounds if side.stage in (*names, COMBINED)
    ]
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
        outputs = {name: np.tile(h, (len(X), 1)) for name, h in simulated.items()}
        for stage in closing:
            parts = [outputs[parent] for parent in stage.parents]
            Z = np.hstack([*parts, X[:, list(stage.inputs)]])
            outputs[stage.name] = evaluate(stage, Z)
        if settings.combinations is not None:
            outputs[COMBINED] = settings.combinations.table(outputs, X)
        losses = goal.loss_of(outputs[names[-1]][:, : settings.objectives])
        excesses = [side.excess(outputs[side.stage]) for side in sides]
        return np.column_stack([losses, *excesses])

    for start in samples:
        # Until a run has ended, a call that works has to show each stage's width.
        with suppress(Exception):
            measure(start[None])
            return measure
    return lambda U: np.full((len(U), settings.objectives), np.nan)
