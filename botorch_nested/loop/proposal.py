"""Decides the next run of one study, or of several in one tensor batch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.stats import qmc
from torch import Tensor

from botorch_nested.loop.design import farthest
from botorch_nested.loop.evidence import Evidence
from botorch_nested.loop.scoring import GLOBAL_MARGIN, Scorer
from botorch_nested.loop.search import best_starts, climb, raw_samples
from botorch_nested.loop.surrogate import Surrogate
from botorch_nested.loop.task import Task, make_task, stack

# One GP takes over when its leave-one-out error is below this share of the network's.
DIRECT_ADVANTAGE = 0.3
# It is only tried if the network's error is above this share of the objective's spread.
DIRECT_TRIED_FROM = 0.03
# After this many runs without a gain, local steps come half as often.
PATIENCE = 8


class SearchExhaustedError(RuntimeError):
    """Every candidate, or every combination of the integers, has been run."""


class Proposal(NamedTuple):
    """A `d` point in the user's units, the kind of step, and that step's scorer."""

    x: np.ndarray
    origin: str
    scorer: Scorer | None = None


def propose(studies: Sequence[Evidence], global_only: bool = False) -> list[Proposal]:
    """Return each study's next point. Steps of equal shape share a batch."""
    proposals = [_without_model(evidence) for evidence in studies]
    for local in (False,) if global_only else (True, False):
        groups: dict[Hashable, dict[int, Task]] = defaultdict(dict)
        for index, evidence in enumerate(studies):
            if proposals[index] is None and (not local or _local_is_due(evidence)):
                task = make_task(evidence, local)
                groups[task.shape if len(studies) > 1 else None][index] = task
        for group in groups.values():
            for index, proposal in zip(group, _step(list(group.values())), strict=True):
                proposals[index] = proposal
    return [p or _fill_space(e) for p, e in zip(proposals, studies, strict=True)]


def _without_model(evidence: Evidence) -> Proposal | None:
    settings, space = evidence.settings, evidence.settings.space
    candidates = evidence.open_candidates
    if candidates is not None and not len(candidates):
        raise SearchExhaustedError("Every candidate has been run. Add more to go on.")
    if len(evidence.runs) < settings.n_init:
        if candidates is not None:
            target = settings.design[len(evidence.runs)][None]
            return Proposal(
                candidates[cdist(target, space.to_unit(candidates)).argmin()], "design"
            )
        for x in space.from_unit(np.roll(settings.design, -len(evidence.runs), 0)):
            if evidence.is_new(space.to_unit(x[None]))[0]:
                return Proposal(x, "design")
        return _fill_space(evidence)
    objective = evidence.objective[evidence.done]
    flat = len(objective) and np.ptp(objective) <= 1e-14 * np.abs(objective).max()
    waiting = evidence.having("pending").sum() > 3 * len(objective)
    if (
        len(objective) < 2
        or waiting
        or (flat and len(evidence.feasible))
        or not evidence.trends_fit()
    ):
        return _fill_space(evidence)
    return None


def _fill_space(evidence: Evidence) -> Proposal:
    space, X = evidence.settings.space, evidence.open_candidates
    if X is None:
        rng = np.random.default_rng([evidence.settings.seed, len(evidence.runs)])
        count = 2 ** int(np.log2(512 + 16 * len(evidence.runs)))
        X = space.from_unit(qmc.Sobol(space.dim, rng=rng).random(count))
    U = space.to_unit(X)
    row = farthest(U, evidence.U)
    if not evidence.is_new(U[row, None])[0]:
        raise SearchExhaustedError(
            "Every point has been run. Widen the bounds to go on."
        )
    return Proposal(X[row], "fill")


def _local_is_due(evidence: Evidence) -> bool:
    """Alternate with global steps, and back off once local ones stop paying."""
    settings, runs = evidence.settings, evidence.runs
    if (
        settings.acquisition != "auto"
        or settings.is_noisy
        or settings.candidates is not None
    ):
        return False
    # Paused runs do not count, so a step lasts until it has finished a run.
    step = len(runs) - evidence.having("paused").sum() - settings.n_init
    if not len(evidence.feasible):
        return False
    misses = sum(
        run.status in ("done", "failed") for run in runs[evidence.ranking[0] + 1 :]
    )
    if (
        len(evidence.feasible) > 1
        and evidence.feasible[0] == len(runs) - 1
        and step % 4
    ):
        values = evidence.objective[evidence.feasible]
        if abs(values[1] - values[0]) > GLOBAL_MARGIN * abs(values.mean() - values[0]):
            return True
    return step % 2 ** min(1 + misses // PATIENCE, 3) == 1


def _may_go_direct(task: Task) -> bool:
    settings = task.evidence.settings
    return (
        settings.acquisition == "auto"
        and len(settings.stages) > 1
        and not settings.costs
        and all(c.stage == settings.names[-1] for c in settings.constraints)
        and len(task.shared) >= 3
    )


def _step(tasks: Sequence[Task]) -> list[Proposal | None]:
    """Fit and search, without the nesting where one GP predicts far better."""
    evidence = tasks[0].evidence
    settings = evidence.settings
    on_objective = any(
        (c.stage, c.index) == (settings.names[-1], 0) for c in settings.constraints
    )
    warp = settings.acquisition == "auto" and not on_objective
    nested = Surrogate(tasks, warp)
    origin = "local" if tasks[0].local else "global"
    unnested: dict[int, Proposal | None] = {}
    if _may_go_direct(tasks[0]):
        error = nested.cross_validation_error()
        spread = stack(tasks, lambda task: task.evidence.objective[task.shared]).std(-1)
        doubtful = error > DIRECT_TRIED_FROM * spread
        for row in doubtful.nonzero()[:, 0].tolist():
            task = make_task(tasks[row].evidence, tasks[row].local, direct=True)
            direct = Surrogate([task], warp)
            if direct.cross_validation_error() < DIRECT_ADVANTAGE * error[row]:
                (unnested[row],) = _search(direct, f"{origin}, one GP")
    found = (
        _search(nested, origin) if len(unnested) < len(tasks) else [None] * len(tasks)
    )
    return [unnested.get(row, proposal) for row, proposal in enumerate(found)]


@torch.no_grad()
def _search(surrogate: Surrogate, origin: str) -> list[Proposal | None]:
    """Return each task's best new point, or None where its box holds none."""
    tasks, scorer = surrogate.tasks, Scorer(surrogate)
    space, candidates = scorer.settings.space, tasks[0].evidence.open_candidates
    if candidates is not None:
        U = stack(tasks, lambda _: space.to_unit(candidates)).transpose(0, 1)
        scores = torch.cat([scorer(chunk) for chunk in U.split(2048)])
        return [Proposal(candidates[int(scores.argmax())], origin, scorer)]

    def snapped(U: Tensor) -> Tensor:
        return (
            torch.from_numpy(space.snap(U.cpu().numpy())).to(U)
            if space.integer.any()
            else U
        )

    box = stack(tasks, lambda task: task.box)
    low, high = box.unbind(-2)
    anchors = stack(tasks, lambda task: task.anchors)
    raw = snapped(raw_samples(box, anchors, [task.seed for task in tasks]))
    screened = scorer(raw, screening=True)
    peaks, values = climb(lambda U, _: scorer(U), best_starts(raw, screened), low, high)
    if space.integer.any():
        peaks, integer = snapped(peaks), torch.from_numpy(space.integer).to(box.device)
        peaks, values = climb(
            lambda U, _: scorer(U),
            peaks,
            peaks.where(integer, low),
            peaks.where(integer, high),
        )
    ranked = [
        points.take_along_dim(
            scores.argsort(dim=0, descending=True, stable=True)[..., None], 0
        )
        for points, scores in ((peaks, values), (raw, screened))
    ]
    # Near a solved optimum, a local step would only repeat it.
    options = (ranked[0][:1] if tasks[0].local else torch.cat(ranked)).cpu().numpy()
    proposals: list[Proposal | None] = []
    for task, U in zip(tasks, options.swapaxes(0, 1), strict=True):
        X = space.from_unit(U.astype(float))
        new = task.evidence.is_new(space.to_unit(X))
        proposals.append(
            Proposal(X[new.argmax()], origin, scorer) if new.any() else None
        )
    return proposals
