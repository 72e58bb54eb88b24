"""Spends a cost budget stage by stage: start a run, go on with one, or reuse one.

Every option is priced by its expected improvement per unit of cost, given that the run
can be dropped after its next stage. The option with the best rate is taken.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_nested.loop.design import farthest
from botorch_nested.loop.evidence import Evidence
from botorch_nested.loop.proposal import Proposal, propose
from botorch_nested.loop.runs import Run
from botorch_nested.loop.search import climb
from botorch_nested.loop.settings import Settings
from botorch_nested.numerics.gaussian import log_mean_exp

RAW_SAMPLES, RESTARTS = 512, 12


class Prefix(NamedTuple):
    """The first `length` stages of a run, which have ended."""

    run: int
    length: int


def spent(settings: Settings, runs: Sequence[Run]) -> float:
    """Return the cost of the stages that have been run or are running."""
    assert settings.costs is not None
    total = 0.0
    for run in runs:
        charged = [name for name in run.outputs if name not in run.reused]
        if run.status == "pending" or (
            run.status == "failed" and all(map(run.has, run.outputs))
        ):
            charged += [name for name in settings.names if name not in run.outputs][:1]
        total += sum(settings.costs[name] for name in charged)
    return total


def decide(evidence: Evidence, allowance: float) -> tuple[int, Run] | None:
    """Return the position and new state of the run to advance, if one is affordable."""
    settings, runs = evidence.settings, evidence.runs
    prefixes = [
        p for p in _prefixes(evidence) if _cost_from(settings, p.length) <= allowance
    ]
    can_start = _cost_from(settings, 0) <= allowance
    if len(runs) >= settings.n_init or not can_start:
        if (row := _design_run_to_finish(evidence, prefixes)) is not None:
            return row, replace(runs[row], status="pending")
        if not (can_start or prefixes):
            return None
    (proposal,) = propose([evidence], global_only=not can_start)
    if proposal.scorer is not None and not can_start:
        # No later step is left to collect the small gains.
        proposal.scorer.target = proposal.scorer.best
    start = (len(runs), Run(tuple(proposal.x.tolist()), origin=proposal.origin))
    if proposal.scorer is None or not (
        found := _best_continuation(evidence, proposal, prefixes)
    ):
        return start if can_start else None
    prefix, x, rate = found
    if can_start and rate < _rate_of_start(evidence, proposal):
        return start
    source, kept = runs[prefix.run], settings.names[: prefix.length]
    outputs = {name: source.outputs[name] for name in kept}
    if _is_paused_at(source, prefix):
        return prefix.run, Run(x, "pending", proposal.origin, outputs, source.reused)
    return len(runs), Run(x, "pending", proposal.origin, outputs, tuple(kept))


def _cost_from(settings: Settings, length: int) -> float:
    assert settings.costs is not None
    return sum(settings.costs[name] for name in settings.names[length:])


def _fixed_columns(settings: Settings, length: int) -> np.ndarray:
    read = {column for stage in settings.stages[:length] for column in stage.inputs}
    return np.array([column in read for column in range(settings.space.dim)])


def _is_paused_at(run: Run, prefix: Prefix) -> bool:
    return run.status == "paused" and len(run.outputs) == prefix.length


def _prefixes(evidence: Evidence) -> list[Prefix]:
    """List the paused runs, and the finished stages that new inputs could follow."""
    settings, found = evidence.settings, []
    inside = settings.space.contains(evidence.X)
    for length in range(1, len(settings.stages)):
        has_choice = not _fixed_columns(settings, length).all()
        if settings.stages[length].function is not None:
            continue
        for row, run in enumerate(evidence.runs):
            prefix, last = Prefix(row, length), settings.names[length - 1]
            ended = inside[row] and all(map(run.has, settings.names[:length]))
            if ended and (
                _is_paused_at(run, prefix) or (has_choice and last not in run.reused)
            ):
                found.append(prefix)
    return found


def _design_run_to_finish(evidence: Evidence, prefixes: Sequence[Prefix]) -> int | None:
    """Finish just enough of the design to fit each stage, spread over its inputs."""
    settings = evidence.settings
    for length in sorted({prefix.length for prefix in prefixes}):
        stage = settings.stages[length]
        Z = evidence.stage_inputs(stage)
        taken = [
            row
            for row, run in enumerate(evidence.runs)
            if run.has(stage.name)
            or (run.status == "pending" and len(run.outputs) == length)
        ]
        waiting = [
            p.run
            for p in prefixes
            if p.length == length and _is_paused_at(evidence.runs[p.run], p)
        ]
        assert settings.costs is not None
        # A cheap stage gets as much of the design as the first stage's spend would buy.
        affordable = (
            settings.n_init
            * settings.costs[settings.names[0]]
            / settings.costs[stage.name]
        )
        if waiting and len(taken) < min(
            max(2 * Z.shape[1] + 2, affordable), settings.n_init
        ):
            Z = (Z - np.nanmean(Z, 0)) / (np.nanstd(Z, 0) + 1e-300)
            return waiting[
                farthest(Z[waiting], Z[taken] if taken else 0 * Z[waiting[:1]])
            ]
    return None


def _log_rate(
    terms: Tensor, next_cost: Tensor | float, later_cost: Tensor | float
) -> Tensor:
    """Return the log rate if only the best share of `S x N` outcomes is pursued."""
    share = torch.arange(1, len(terms) + 1, device=terms.device).to(terms)[
        :, None
    ] / len(terms)
    gain = terms.sort(0, descending=True).values.logcumsumexp(0) - math.log(len(terms))
    return (gain - (next_cost + share * later_cost).log()).amax(0)


def _costs_at(settings: Settings, length: int) -> tuple[float, float]:
    """Return the cost of the next simulator, and of all that follow it."""
    assert settings.costs is not None
    costs = [settings.costs[name] for name in settings.names[length:]]
    first = next(cost for cost in costs if cost > 0)
    return first, sum(costs) - first


@torch.no_grad()
def _rate_of_start(evidence: Evidence, proposal: Proposal) -> float:
    scorer, settings = proposal.scorer, evidence.settings
    assert scorer is not None
    U = scorer.readout.new_tensor(settings.space.to_unit(proposal.x)).view(1, 1, -1)
    rate = _log_rate(scorer.terms(U)[..., 0], *_costs_at(settings, 0))
    return scorer.avoid_failure(U, rate[:, None]).item()


@torch.no_grad()
def _best_continuation(
    evidence: Evidence, proposal: Proposal, prefixes: Sequence[Prefix]
) -> tuple[Prefix, tuple[float, ...], float] | None:
    """Search the open inputs of every prefix, with its outputs as they were seen."""
    scorer, settings = proposal.scorer, evidence.settings
    assert scorer is not None
    space, task, new = (
        settings.space,
        scorer.surrogate.tasks[0],
        scorer.readout.new_tensor,
    )
    box = np.array(
        [
            np.where(_fixed_columns(settings, p.length), evidence.U[p.run], task.box)
            for p in prefixes
        ]
    ).reshape(-1, 2, space.dim)
    (inside,) = (
        ((box[:, 0] >= task.box[0]) & (box[:, 1] <= task.box[1])).all(-1).nonzero()
    )
    if not len(inside):
        return None
    rows = np.resize(
        inside, max(RAW_SAMPLES, len(inside)) if np.ptp(box, 1).any() else len(inside)
    )
    low, high = box[rows, 0], box[rows, 1]
    draws = np.random.default_rng(task.seed).random(low.shape)
    # Half of the draws start from the inputs that suit the best new run.
    draws[::2] = (space.to_unit(proposal.x) - low[::2]) / (high - low + 1e-300)[::2]
    U = new(space.snap(low + (high - low) * draws.clip(0, 1)))[:, None]

    def terms(U: Tensor, rows: np.ndarray, screening: bool = False) -> Tensor:
        runs, lengths = np.array([prefixes[row] for row in rows]).T
        given = {
            name: new(
                np.where(lengths[:, None] > k, evidence.outputs[name][runs], np.nan)
            )[:, None, None]
            for k, name in enumerate(settings.names[:-1])
        }
        return scorer.terms(U, screening, given)

    def rate(U: Tensor, rows: np.ndarray, screening: bool = False) -> Tensor:
        costs = new([_costs_at(settings, prefixes[row].length) for row in rows]).T
        return scorer.avoid_failure(
            U, _log_rate(terms(U, rows, screening)[..., 0], *costs)[:, None]
        )[:, 0]

    top = (
        rate(U, rows, screening=True).argsort(descending=True)[:RESTARTS].cpu().numpy()
    )
    rows, U, integer = rows[top], U[top], torch.from_numpy(space.integer).to(U.device)
    limits = (U.where(integer, new(side[top])[:, None]) for side in (low, high))
    U, _ = climb(
        lambda U, k: scorer.avoid_failure(U, log_mean_exp(terms(U, rows[k]))),
        U,
        *limits,
    )
    rates = rate(U, rows)
    for index in rates.argsort(descending=True).tolist():
        prefix = prefixes[rows[index]]
        fixed = _fixed_columns(settings, prefix.length)
        x = np.where(
            fixed, evidence.X[prefix.run], space.from_unit(U[index, 0].cpu().numpy())
        )
        if (
            _is_paused_at(evidence.runs[prefix.run], prefix)
            or evidence.is_new(space.to_unit(x[None]))[0]
        ):
            return prefix, tuple(x.tolist()), rates[index].item()
    return None
