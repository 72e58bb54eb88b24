"""Runs a whole study: `minimize` and `minimize_network`."""

from __future__ import annotations

import inspect
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from filelock import Timeout
from tqdm import tqdm

from botorch_nested.checks import MAX_RUNS
from botorch_nested.graph import Stage
from botorch_nested.known import Cheap, Misfit
from botorch_nested.loop.jobs.campaign import Campaign, Simulator
from botorch_nested.loop.jobs.execution import check_simulator, resolve_executor
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.result import OptimizationResult
from botorch_nested.loop.warm_start import warm_start
from botorch_nested.options import (
    DEFAULT_BUDGET,
    OptimizerOptions,
    RunOptions,
    check_option_names,
    declared,
    with_keywords,
)
from botorch_nested.study.space import Space
from botorch_nested.study.stages import stated_stages
from botorch_nested.study.storage import StudyFile, read_study


@with_keywords(RunOptions, OptimizerOptions)
def minimize(
    inner: Simulator,
    outer: Simulator,
    bounds: Any,
    budget: float = DEFAULT_BUDGET,
    inner_dims: Sequence[int | str] | None = None,
    outer_dims: Sequence[int | str] | None = None,
    **options: Any,
) -> OptimizationResult:
    """Minimise outer(inner(x), x') in `budget` runs.

    Args:
        inner: Maps the 1-d NumPy array x to the p intermediate outputs h, or to a
            mapping from names to numbers and arrays, which `outer` then gets as h.
        outer: Maps the arrays h and x' to the objective, or to several outputs with
            the objective first. If it costs next to nothing, wrap it in `Cheap`, or
            give a `Misfit`: a run is then one call of `inner`.
        bounds: As in `NestedOptimizer`.
        budget: The number of runs, the initial design and failures included. With a
            `Fidelity`, it is their total cost.
        inner_dims: The variables in x, by number or name; by default all.
        outer_dims: The variables in x'; by default the remaining ones.
        **options: Those in the manual's table of options.

    Example:
        >>> result = minimize(np.sin, lambda h, _: (h[0] - 0.5) ** 2, [(0, 1)], 15)
        >>> result.x, result.fun
    """
    stages = stated_stages(Space(bounds), inner_dims, outer_dims)
    simulators = {"inner": inner, "outer": outer}
    return minimize_network(simulators, stages, bounds, budget, **options)


@with_keywords(RunOptions, OptimizerOptions)
def minimize_network(
    simulators: Mapping[str, Simulator],
    stages: Sequence[Stage],
    bounds: Any,
    budget: float = DEFAULT_BUDGET,
    **options: Any,
) -> OptimizationResult:
    """Minimise the last stage of a network.

    A run that raises, returns NaN or inf, or passes its time limit is recorded as
    failed. One that is interrupted from outside stays pending, and is repeated. Ctrl-C
    and SIGTERM return the result so far. Any other exception that ends the study
    carries that result as its `result` attribute.

    Args:
        simulators: A function for each stage that is not known, by name. One without
            parents is called as `f(x)`, any other as `f(h, x)`, on 1-d NumPy arrays.
            If a parent returns a mapping from names to outputs, h is a mapping.
        stages: The stages, with the objective last.
        bounds: As in `NestedOptimizer`.
        budget: The number of runs; with `costs` or a `Fidelity`, their total cost.
        **options: Those in the manual's table of options, such as `executor`, `path`,
            `seed` and `n_init`.
    """
    stages = [_with_function(stage, simulators.get(stage.name)) for stage in stages]
    for stage in stages:
        if stage.function is None:
            check_simulator(stage, simulators.get(stage.name))
        elif isinstance(stage.function, Cheap):
            check_simulator(stage, stage.function.function)
    keywords = inspect.signature(NestedOptimizer).parameters
    check_option_names(options, [*declared(RunOptions), *keywords])
    own = {name: options.pop(name) for name in declared(RunOptions) if name in options}
    run = RunOptions(budget=budget, **own)
    costs, path = options.get("costs"), options.get("path")
    is_new = path is None or not os.path.exists(os.path.expanduser(path))
    stored_goal = None if is_new else read_study(options["path"]).settings.get("goal")
    if stored_goal in ("explore", "posterior"):
        options["goal"] = options.get("goal") or "auto"  # This call is to minimise.
    has_large_design = options.get("acquisition") not in (None, "auto")
    if is_new and has_large_design and options.get("n_init") is None:
        runs = budget / sum(costs.values()) if isinstance(costs, Mapping) else budget
        if runs <= 10 * Space(bounds).dim:
            options["n_init"] = max(int(runs // 2), 2)
    pool, workers = resolve_executor(run.executor, run.workers)
    # Programs lie above the loop, which knows them by their methods alone.
    programs = [s for s in simulators.values() if hasattr(type(s), "_read_again")]
    if run.outdated and not programs:
        raise ValueError("outdated needs a Program: a function's changes are not seen.")
    if run.outdated == "reread":
        if is_new:
            raise ValueError('outdated="reread" needs the path of a stored study.')
        programs[0]._read_again(path, simulators)  # type: ignore[attr-defined]
    optimizer = NestedOptimizer(bounds, stages=stages, **options)
    if optimizer._settings.space.fidelity and 0 < budget < optimizer._settings.run_cost:
        raise ValueError(
            f"A budget of {budget:g} cannot pay for one run at the true level, which "
            f"costs {optimizer._settings.run_cost:g}. Give it in the costs' units."
        )
    if MAX_RUNS * optimizer._settings.run_cost < budget < math.inf:
        warnings.warn(
            f"A budget of {budget:g} pays for more than {MAX_RUNS} runs, the limit of "
            "the exact model. The study will end there, with an error.",
            stacklevel=3,
        )
    campaign = Campaign(optimizer, simulators, pool, run.timeout, run.callback)
    # A result's runs may be outdated. Points come last, as theirs may be set aside.
    is_result = isinstance(run.initial, OptimizationResult)
    if is_result:
        warm_start(optimizer, run.initial, budget)
    campaign.review(run.outdated)
    if run.initial is not None and not is_result:
        campaign.queue = warm_start(optimizer, run.initial, budget)
    optimizer._close_runs()
    with ExitStack() as held:
        # Pending runs are orphans, unless another live process drives the study.
        with suppress(Timeout):
            if path is not None:
                held.enter_context(StudyFile(path).lock("driver", blocking=False))
            campaign.end_outage()
            campaign.queue = optimizer.pending_jobs()
            campaign.retry_failed_design(budget)
        bar = tqdm(
            total=budget, initial=round(optimizer.spent, 9), disable=not run.progress
        )
        return campaign.run(budget, workers, held.enter_context(bar))


@with_keywords(RunOptions, OptimizerOptions)
def explore(
    inner: Simulator,
    outer: Simulator,
    bounds: Any,
    budget: float = DEFAULT_BUDGET,
    inner_dims: Sequence[int | str] | None = None,
    outer_dims: Sequence[int | str] | None = None,
    **options: Any,
) -> OptimizationResult:
    """Spend runs on an emulator of outer(inner(x), x') that is accurate everywhere.

    The arguments are those of `minimize`. For a network, give `minimize_network` the
    goal "explore".

    Example:
        >>> emulator = explore(inner, outer, bounds, 60, accuracy=0.05).emulator
        >>> median, low, high = emulator({"width": 0.3, "shim": 0.1})
    """
    arguments = inner, outer, bounds, budget, inner_dims, outer_dims
    return minimize(*arguments, goal="explore", **options)


@with_keywords(RunOptions, OptimizerOptions)
def calibrate(
    inner: Simulator,
    outer: Misfit,
    bounds: Any,
    budget: float = DEFAULT_BUDGET,
    inner_dims: Sequence[int | str] | None = None,
    outer_dims: Sequence[int | str] | None = None,
    **options: Any,
) -> OptimizationResult:
    """Spend runs on the posterior of a simulator's parameters, given measurements.

    The arguments are those of `minimize`. The prior is flat within the bounds, or that
    of an `Uncertain`. For a network, give `minimize_network` the goal "posterior".

    Example:
        >>> result = calibrate(simulate, Misfit(measured, sd=0.2), bounds, 60)
        >>> draws = result.fit.sample(4000)
    """
    arguments = inner, outer, bounds, budget, inner_dims, outer_dims
    return minimize(*arguments, goal="posterior", **options)


def _with_function(stage: Stage, simulator: Any) -> Stage:
    """Make a stage known if its simulator is `Cheap` or a `Misfit`."""
    if stage.function is None and isinstance(simulator, Cheap | Misfit):
        return replace(stage, function=simulator)
    return stage
