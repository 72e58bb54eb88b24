"""Prices the ways to go on from stages that have already ended."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.maximize.driver import maximize
from botorch_nested.strategy.maximize.smooth import SmoothSolver
from botorch_nested.study.costs import next_and_later
from botorch_nested.study.data import StudyData
from botorch_nested.study.runs import Run

RAW_SAMPLES, RESTARTS = 512, 12


class Prefix(NamedTuple):
    """The first `length` stages of a run, which have ended.

    Attributes:
        paused: Whether the run stopped there. Otherwise going on makes a new run.
        fixed: The `d` mask of the variables that those stages have read.
    """

    run: int
    length: int
    paused: bool
    fixed: np.ndarray

    def continued(self, data: StudyData, x: np.ndarray, origin: str) -> tuple[int, Run]:
        """Return the position and the state of the run that goes on at a `d` point."""
        kept = tuple(data.settings.names[: self.length])
        source = data.runs[self.run].with_stages(kept)
        reused = source.reused if self.paused else kept
        run = Run(tuple(x.tolist()), "pending", origin, source.outputs, reused)
        run = replace(run, outdated=source.outdated)
        return self.run if self.paused else len(data.runs), run


class Continuation(NamedTuple):
    """A prefix, the `d` point to go on with, and its log improvement per cost."""

    prefix: Prefix
    x: np.ndarray
    rate: float


@torch.no_grad()
def rate_of_new_run(acquisition: Acquisition, x: np.ndarray) -> float:
    """Return the log improvement per cost of starting a run at x."""
    space = acquisition.settings.space
    return _rates(acquisition, space.tensor([[space.to_unit(x)]]), 0, {}).item()


@torch.no_grad()
def best_continuation(
    acquisition: Acquisition, prefixes: Sequence[Prefix], hint: np.ndarray
) -> Continuation | None:
    """Search the open inputs of the prefixes that lie in the step's box.

    Args:
        acquisition: That of the step.
        prefixes: The ways to go on.
        hint: The best `d` point for a new run. Half of the samples take their open
            inputs from it.
    """
    step, by_length = acquisition.step, defaultdict(list)
    # Of two at one place, the paused one goes on.
    for prefix in sorted(prefixes, key=lambda prefix: not prefix.paused):
        if step.contains(step.data.U[prefix.run])[prefix.fixed].all():
            by_length[prefix.length].append(prefix)
    found = (_best_of(acquisition, group, hint) for group in by_length.values())
    return max(filter(None, found), key=lambda option: option.rate, default=None)


def _best_of(
    acquisition: Acquisition, prefixes: list[Prefix], hint: np.ndarray
) -> Continuation | None:
    """Search prefixes of one length. A point's fixed inputs say which it goes on."""
    step, (_, length, _, fixed) = acquisition.step, prefixes[0]
    data, domain, space = step.data, step.domain, step.domain.space
    runs, rng = np.array([p.run for p in prefixes]), np.random.default_rng(step.seed)

    def owners(U: np.ndarray) -> np.ndarray:
        return cdist(U[:, fixed], data.U[runs][:, fixed]).argmin(-1)

    def rates(U: Tensor, screening: bool = False) -> Tensor:
        rows = runs[owners(U[:, 0].detach().cpu().numpy())]
        given = {
            name: space.tensor(data.outputs[name][rows])[:, None, None]
            for name in data.settings.names[:length]
        }
        return _rates(acquisition, U, length, given, screening)

    count = max(0 if fixed.all() else RAW_SAMPLES, len(runs))
    samples = rng.uniform(step.box[0], step.box[1], (count, space.dim))
    samples = domain.with_random_categories(samples, rng)
    samples[rng.random(count) < 0.5] = space.to_unit(hint).clip(*step.box)
    samples[:, fixed] = data.U[np.resize(runs, count)][:, fixed]
    solver = SmoothSolver(rates, domain)
    U = maximize(solver, domain, [(samples, RESTARTS)], step.seed, held=fixed)
    for u, owner in zip(U, owners(U), strict=True):
        x = np.where(fixed, data.X[runs[owner]], space.from_unit(u))
        is_new = prefixes[owner].paused or data.is_new(space.to_unit(x[None]))[0]
        if is_new and domain.constraints.allows(x[None])[0]:
            return Continuation(prefixes[owner], x, rates(space.tensor([[u]])).item())
    return None


def _rates(
    acquisition: Acquisition,
    U: Tensor,
    length: int,
    given: Mapping[str, Tensor],
    screening: bool = False,
) -> Tensor:
    """Return `N x 1` log rates, if only the best share of the outcomes is pursued.

    Args:
        acquisition: That of the step.
        U: `N x 1 x d` unit points.
        length: How many stages have ended.
        given: Their `N x 1 x 1 x m` outputs, by name.
        screening: Whether to take fewer draws.
    """
    next_cost, later_cost = next_and_later(acquisition.settings, length)
    terms = acquisition.terms(U, screening, given).sort(0, descending=True).values
    share = torch.ones_like(terms).cumsum(0) / len(terms)
    gain = terms.logcumsumexp(0) - math.log(len(terms))
    rates = (gain - (next_cost + share * later_cost).log()).amax(0)
    return acquisition.barrier(U, rates)
