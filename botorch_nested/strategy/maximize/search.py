"""Maximises a step's acquisition, with the samples and the solver that suit it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from botorch_nested.acquisition.search import (
    NEARBY_RESTARTS,
    NEARBY_SAMPLES,
    SPREAD_SAMPLES,
    raw_samples,
    usual_restarts,
)
from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.maximize.draws import DrawSolver, predicted_optimum
from botorch_nested.strategy.maximize.driver import maximize
from botorch_nested.strategy.maximize.smooth import SmoothSolver
from botorch_nested.strategy.step import Step
from botorch_nested.study.constraints.sampling import every_point, some_points


def ranked_points(acquisition: Acquisition) -> Iterator[np.ndarray]:
    """Yield allowed unit points, best first: `N x d`, or `N x R x d` if stacked.

    A later array is only computed if nothing in the earlier ones is worth running.
    """
    steps, step = acquisition.surrogate.steps, acquisition.step
    domain, space, tuning = step.domain, step.domain.space, step.tuning
    if len(steps) > 1:
        domain = replace(step, box=np.stack([s.box for s in steps], 1)).domain
    is_subproblem = acquisition.bounds or not acquisition.is_smooth
    if is_subproblem and step.trusts_mean and not acquisition.pending.numel():
        yield predicted_optimum(acquisition)
    smooth = SmoothSolver(acquisition.in_chunks, domain)
    if (listed := _listed_points(step, acquisition.is_smooth)) is not None:
        yield smooth.best_first(listed) if len(listed) else listed
    elif acquisition.is_smooth:
        spread, nearby = samples(steps)
        restarts = usual_restarts(space.dim) - NEARBY_RESTARTS
        groups = [(spread, restarts), (nearby, NEARBY_RESTARTS)]
        yield maximize(smooth, domain, groups, step.seed)
    else:
        starts = 1 if step.is_local else 2
        every = (SPREAD_SAMPLES + NEARBY_SAMPLES) // (starts * tuning.draw_samples)
        groups = [(np.vstack(samples(steps, every)), starts)]
        yield maximize(DrawSolver(acquisition), domain, groups, step.seed)
    if domain.constraints and not step.is_local:
        # No sample may have reached a region that constraints leave very thin.
        found = space.to_unit(some_points(domain.constraints)[:SPREAD_SAMPLES])
        yield maximize(smooth, domain, [(found, 0)], held=np.ones(space.dim, bool))


def samples(steps: Sequence[Step], every: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return unit points across the steps' boxes, and those near their best runs.

    Args:
        steps: One step, for `N x d` points, or `R` stacked ones, for `N x R x d`.
        every: Keeps one in so many.
    """
    boxes, anchors, seeds = zip(
        *((s.box, s.anchors, s.seed) for s in steps), strict=True
    )
    box, near = (torch.from_numpy(np.stack(table)) for table in (boxes, anchors))
    raw = raw_samples(box, near, seeds).numpy()
    spread, nearby = raw[:SPREAD_SAMPLES:every], raw[SPREAD_SAMPLES::every]
    if len(steps) > 1:
        return spread, nearby
    domain, rng = steps[0].domain, np.random.default_rng(seeds[0])
    return (
        domain.with_random_categories(spread[:, 0], rng),
        domain.with_random_categories(nearby[:, 0], rng, keep=anchors[0][0]),
    )


def _listed_points(step: Step, is_quick: bool) -> np.ndarray | None:
    """Return all the allowed unit points, if they are few enough to score each."""
    space = step.domain.space
    if (candidates := step.data.selectable_candidates) is not None:
        return space.to_unit(candidates)
    if not is_quick or (X := every_point(step.domain.constraints)) is None:
        return None
    U = space.to_unit(X)
    U = U[step.contains(U, slack=1e-12).all(-1)]
    return U if len(U) <= step.tuning.most_scored else None
