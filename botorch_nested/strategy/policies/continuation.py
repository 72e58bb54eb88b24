"""Prices the ways to go on from stages that have already ended."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.search import climb
from botorch_nested.numerics.gaussian import log_mean_exp
from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.maximize.sqp import ascent_within
from botorch_nested.study.costs import next_and_later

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


class Continuation(NamedTuple):
    """A prefix, the `d` point to go on with, and its log improvement per cost."""

    prefix: Prefix
    x: np.ndarray
    rate: float


@torch.no_grad()
def rate_of_new_run(acquisition: Acquisition, x: np.ndarray) -> float:
    """Return the log improvement per cost of starting a run at x."""
    space = acquisition.settings.space
    nothing = Prefix(0, 0, False, np.zeros(space.dim, bool))
    return _rates(acquisition, space.tensor([[space.to_unit(x)]]), [nothing]).item()


@torch.no_grad()
def best_continuation(
    acquisition: Acquisition, prefixes: Sequence[Prefix], hint: np.ndarray
) -> Continuation | None:
    """Search the open inputs of the prefixes in the step's box.

    Half of the samples take their open inputs from `hint`, the best new run.
    """
    step, space = acquisition.step, acquisition.settings.space
    data = step.data
    inside = [p for p in prefixes if step.contains(data.U[p.run])[p.fixed].all()]
    if not inside:
        return None
    has_choice = not all(prefix.fixed.all() for prefix in inside)
    count = max(RAW_SAMPLES * has_choice, len(inside))
    tried = [inside[k % len(inside)] for k in range(count)]
    boxes = [np.where(p.fixed, data.U[p.run], step.box) for p in tried]
    low, high = np.stack(boxes, 1)
    points = low + (high - low) * np.random.default_rng(step.seed).random(low.shape)
    points[::2] = space.to_unit(hint).clip(low[::2], high[::2])
    domain = step.domain
    if acquisition.settings.is_plain:
        points = space.snap(points)
    else:
        points[1::2] = domain.scattered(points[1::2], np.random.default_rng(step.seed))
        points = domain.settle(points.clip(low, high), np.array([low, high]))
        if not len(rows := np.flatnonzero(~np.isnan(points[:, 0]))):
            return None
        tried, points, low, high = (
            [tried[r] for r in rows],
            points[rows],
            low[rows],
            high[rows],
        )
    U = space.tensor(points).unsqueeze(1)

    top = _rates(acquisition, U, tried, screening=True).argsort(descending=True)[
        :RESTARTS
    ]
    tried, U = [tried[row] for row in top.tolist()], U[top]
    held = space.tensor(space.discrete).bool()
    limits = (U.where(held, space.tensor(side)[top, None]) for side in (low, high))

    def score(U: Tensor, rows: np.ndarray) -> Tensor:
        terms = _terms(acquisition, U, [tried[row] for row in rows])
        return acquisition.barrier(U, log_mean_exp(terms))

    U, _ = climb(score, U, *limits, method=ascent_within(domain))
    rates, X = _rates(acquisition, U, tried), space.from_unit(U[:, 0].cpu().numpy())
    for row in rates.argsort(descending=True).tolist():
        prefix = tried[row]
        x = np.where(prefix.fixed, data.X[prefix.run], X[row])
        is_new = prefix.paused or data.is_new(space.to_unit(x[None]))[0]
        if is_new and domain.constraints.allows(x[None])[0]:
            return Continuation(prefix, x, rates[row].item())
    return None


def _terms(
    acquisition: Acquisition,
    U: Tensor,
    prefixes: Sequence[Prefix],
    screening: bool = False,
) -> Tensor:
    """Return the terms at `N x 1 x d` points, each given its prefix's outputs."""
    settings, outputs = acquisition.settings, acquisition.step.data.outputs
    runs, lengths = np.array([(p.run, p.length) for p in prefixes]).T
    given = {}
    for position, name in enumerate(settings.names[:-1]):
        seen = np.where(lengths[:, None] > position, outputs[name][runs], np.nan)
        given[name] = settings.space.tensor(seen)[:, None, None]
    return acquisition.terms(U, screening, given)


def _rates(
    acquisition: Acquisition,
    U: Tensor,
    prefixes: Sequence[Prefix],
    screening: bool = False,
) -> Tensor:
    """Return `N` log rates, if only the best share of the outcomes is pursued."""
    costs = [next_and_later(acquisition.settings, prefix.length) for prefix in prefixes]
    next_cost, later_cost = U.new_tensor(costs).T
    terms = (
        _terms(acquisition, U, prefixes, screening)[..., 0]
        .sort(0, descending=True)
        .values
    )
    share = torch.ones_like(terms).cumsum(0) / len(terms)
    gain = terms.logcumsumexp(0) - math.log(len(terms))
    rates = (gain - (next_cost + share * later_cost).log()).amax(0)
    return acquisition.barrier(U, rates[:, None])[:, 0]
