"""Finds the next run of one study, or of several in one tensor batch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_nested.strategy import schedule
from botorch_nested.strategy.scoring import Scorer
from botorch_nested.strategy.search import best_starts, climb, raw_samples
from botorch_nested.strategy.step import Step, make_step, stack
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.evidence import Evidence


class Proposal(NamedTuple):
    """A `d` point in the user's units, the kind of step, and that step's scorer."""

    x: np.ndarray
    origin: str
    scorer: Scorer | None = None


def propose(
    studies: Sequence[Evidence], tuning: Tuning, global_only: bool = False
) -> list[Proposal]:
    """Return each study's next point. Steps of equal shape share a batch."""
    found: dict[int, Proposal | None] = {}
    guided = [i for i, study in enumerate(studies) if schedule.model_can_guide(study)]
    # A local step that finds nothing new gives way to a global one.
    for local in (False,) if global_only else (True, False):
        groups: dict[Hashable, dict[int, Step]] = defaultdict(dict)
        for i in guided:
            if not found.get(i) and (
                not local or schedule.local_is_due(studies[i], tuning)
            ):
                step = make_step(studies[i], tuning, local)
                groups[step.shape if len(studies) > 1 else None][i] = step
        for group in groups.values():
            found.update(zip(group, _step(list(group.values())), strict=True))
    return [found.get(i) or _unguided(study) for i, study in enumerate(studies)]


def _unguided(evidence: Evidence) -> Proposal:
    if (x := schedule.design_point(evidence)) is not None:
        return Proposal(x, "design")
    return Proposal(schedule.largest_gap(evidence), "fill")


def _step(steps: Sequence[Step]) -> list[Proposal | None]:
    """Fit and search, without the nesting where one GP predicts far better."""
    settings = steps[0].evidence.settings
    # A limit on the objective is in its own units, which a warp would change.
    limited = {(c.stage, c.index) for c in settings.constraints}
    warp = settings.acquisition == "auto" and (settings.names[-1], 0) not in limited
    warp = warp and steps[0].tuning.warps
    nested, origin = Surrogate(steps, warp), "local" if steps[0].local else "global"
    rivals = _better_single_gps(nested, warp)
    found: list[Proposal | None] = [None] * len(steps)
    if len(rivals) < len(steps):
        found = _search(nested, origin)
    for row, rival in rivals.items():
        (found[row],) = _search(rival, f"{origin}, one GP")
    return found


def _better_single_gps(nested: Surrogate, warp: bool) -> dict[int, Surrogate]:
    """Return, by position, the models that beat the network in cross-validation."""
    steps, settings = nested.steps, nested.steps[0].evidence.settings
    tuning = steps[0].tuning
    needs_h = settings.costs or any(
        c.stage != settings.names[-1] for c in settings.constraints
    )
    comparable = len(settings.stages) > 1 and len(steps[0].shared) >= 3
    if (
        settings.acquisition != "auto"
        or not tuning.fallback
        or needs_h
        or not comparable
    ):
        return {}
    error, rivals = nested.cross_validation_error(), {}
    spread = stack(steps, lambda step: step.evidence.objective[step.shared]).std(-1)
    for row in (error > tuning.fallback_from * spread).nonzero()[:, 0].tolist():
        step = make_step(steps[row].evidence, tuning, steps[row].local, direct=True)
        rival = Surrogate([step], warp)
        if rival.cross_validation_error() < tuning.fallback_advantage * error[row]:
            rivals[row] = rival
    return rivals


@torch.no_grad()
def _search(surrogate: Surrogate, origin: str) -> list[Proposal | None]:
    """Return each step's best new point, or None where its box holds none."""
    steps, scorer = surrogate.steps, Scorer(surrogate)
    space, candidates = scorer.settings.space, steps[0].evidence.open_candidates
    if candidates is not None:
        U = space.tensor(space.to_unit(candidates)).unsqueeze(1)
        scores = torch.cat([scorer(chunk) for chunk in U.split(2048)])
        return [Proposal(candidates[int(scores.argmax())], origin, scorer)]
    ranked = _ranked_points(scorer).cpu().double().numpy()
    proposals: list[Proposal | None] = []
    for step, U in zip(steps, ranked.swapaxes(0, 1), strict=True):
        # Near a solved optimum, a local step's second choices only repeat it.
        X = space.from_unit(U[:1] if step.local else U)
        new = X[step.evidence.is_new(space.to_unit(X))]
        proposals.append(Proposal(new[0], origin, scorer) if len(new) else None)
    return proposals


def _ranked_points(scorer: Scorer) -> Tensor:
    """Return `N x R x d` unit points: the peaks, best first, and then the samples."""
    steps, space = scorer.surrogate.steps, scorer.settings.space
    box, anchors = stack(steps, lambda t: t.box), stack(steps, lambda t: t.anchors)
    low, high = box.unbind(-2)

    def score(U: Tensor, _: np.ndarray) -> Tensor:
        return scorer(U)

    def snapped(U: Tensor) -> Tensor:
        return space.tensor(space.snap(U.cpu().numpy())) if space.integer.any() else U

    def best_first(U: Tensor, scores: Tensor) -> Tensor:
        order = scores.argsort(dim=0, descending=True, stable=True)
        return U.take_along_dim(order.unsqueeze(-1), 0)

    raw = snapped(raw_samples(box, anchors, [step.seed for step in steps]))
    screened = scorer(raw, screening=True)
    peaks, values = climb(score, best_starts(raw, screened), low, high)
    if space.integer.any():
        # Round the integers, hold them, and let the other variables settle.
        peaks, held = snapped(peaks), space.tensor(space.integer).bool()
        limits = peaks.where(held, low), peaks.where(held, high)
        peaks, values = climb(score, peaks, *limits)
    return torch.cat([best_first(peaks, values), best_first(raw, screened)])
