"""An Optuna sampler that models the intermediate outputs of each trial."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from botorch_nested.extras import require
from botorch_nested.integrations.problem import (
    Notes,
    Params,
    Problem,
    as_names,
    check_names,
    check_options,
    stage_names,
)
from botorch_nested.integrations.proposal import propose
from botorch_nested.strategy.schedule import SearchExhaustedError
from botorch_nested.study.outputs import read_run
from botorch_nested.study.rules.limits import Constraint

require("optuna", "optuna")

from optuna.samplers import BaseSampler, RandomSampler  # noqa: E402
from optuna.study import Study, StudyDirection  # noqa: E402
from optuna.trial import FrozenTrial, Trial, TrialState  # noqa: E402

from botorch_nested.integrations.optuna_storage import (  # noqa: E402
    all_trials,
    expected_params,
    settled_params,
    store_proposal,
)
from botorch_nested.integrations.optuna_study import (  # noqa: E402
    INTERMEDIATES_KEY,
    Range,
    as_axis,
    completed,
    constraint_sizes,
    read_space,
    read_trials,
)

_ASKING = threading.Lock()
# How often a worker proposes again after finding that another has the same point.
_ATTEMPTS = 8
# How many trials may end without a value before the random start is remarked on.
_QUIET_FAILURES = 2


def report_intermediates(trial: Trial, h: Any) -> None:
    """Store a trial's intermediate outputs, as soon as the inner stage has ended.

    Outputs with names, as in a mapping or a Series, are matched by name across trials.
    """
    (row,), layout = read_run("h", h)
    if layout is None:
        trial.set_user_attr(INTERMEDIATES_KEY, row.tolist())
    else:
        named = {name: values.tolist() for name, values in layout.split(row).items()}
        trial.set_user_attr(INTERMEDIATES_KEY, named)


class NestedSampler(BaseSampler):
    """Proposes an Optuna study's numeric parameters with `NestedOptimizer`.

    Every trial calls `report_intermediates`. `Trial.set_constraint` is honoured, and
    failed and pruned trials are avoided. Categorical parameters, and those that only
    some trials have, are drawn at random with a warning.

    Args:
        inner_params: The parameters that h depends on; by default all.
        outer_params: Those that the outer stage reads; by default the remaining ones.
        seed: Fixes the proposals. Workers may share it.
        **options: Those of `NestedOptimizer`, such as `n_init` and `noise`.

    Example:
        >>> study = optuna.create_study(sampler=NestedSampler(inner_params=["a", "b"]))
    """

    def __init__(
        self,
        inner_params: Sequence[str] | None = None,
        outer_params: Sequence[str] | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        if "constraints_func" in options:
            raise TypeError(
                "NestedSampler takes no constraints_func. Call trial.set_constraint in "
                "the objective."
            )
        self._dims = (inner_params, outer_params)
        self._options = {"seed": seed, **options}
        check_options(self._options)

    @cached_property
    def _notes(self) -> Notes:
        return Notes()

    def reseed_rng(self) -> None:
        """Do nothing: a draw depends on the trial's number, so workers never agree."""

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, Any]:
        if len(study.directions) > 1:
            raise ValueError(
                "NestedSampler has one objective. For several, use qLogNEHVI on a "
                "NestedModel."
            )
        space = read_space(all_trials(study))
        return {name: limits for name, limits in space.items() if not limits.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, Any]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        trials = all_trials(study)
        space = read_space(trials) | search_space
        # A sampler around this one has taken these away, and sets them itself.
        withheld = {
            name: next(t.params[name] for t in reversed(trials) if name in t.params)
            for name in space.keys() - search_space.keys()
        }
        params = self._claim_point(study, trial, space, withheld)
        return {name: params[name] for name in search_space}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        trials = all_trials(study)
        space = read_space(trials)
        if param_name in space:
            # Its range has changed, or the space became known during this trial.
            space[param_name] = param_distribution
            return self._claim_point(study, trial, space, {})[param_name]
        if not isinstance(param_distribution, Range):
            self._notes.warn(
                f"NestedSampler draws the categorical {param_name!r} at random and "
                "does not model it. Fix its value, or run a study for each."
            )
        elif completed(trials):
            self._notes.warn(
                f"NestedSampler draws {param_name!r} at random and does not model it, "
                "as some completed trials lack it. Suggest it in every trial. If it is "
                "new, add the old trials to a new study with the value that they had."
            )
        elif sum(other.state.is_finished() for other in trials) > _QUIET_FAILURES:
            self._notes.warn(
                "No trial has completed, so NestedSampler does not know the search "
                "space and still draws at random. Check why they fail or are pruned."
            )
        return self._draw(study, trial, param_name, param_distribution)

    def after_trial(
        self,
        study: Study,
        trial: FrozenTrial,
        state: TrialState,
        values: Sequence[float] | None,
    ) -> None:
        # To raise while proposing would also stop the study once this is mended.
        if state != TrialState.COMPLETE or INTERMEDIATES_KEY in trial.user_attrs:
            return
        if not any(INTERMEDIATES_KEY in t.user_attrs for t in all_trials(study)):
            raise ValueError(
                f"Trial {trial.number} has no intermediate outputs. Call "
                "report_intermediates(trial, h) in every trial of the study."
            )

    def _claim_point(
        self, study: Study, trial: FrozenTrial, space: dict[str, Range], held: Params
    ) -> Params:
        """Propose a point and store it, again if another process was as quick."""
        held = held | {n: limits.low for n, limits in space.items() if limits.single()}
        held |= {n: value for n, value in settled_params(trial).items() if n in space}
        place = 0
        with _ASKING:
            for _ in range(_ATTEMPTS):
                others = [t for t in all_trials(study) if t.number != trial.number]
                known = {t.number: expected_params(t) for t in others}
                params = self._propose(study, trial, others, space, held, place)
                store_proposal(study, trial, params)
                rivals = _newly_at(params, all_trials(study), known) - {trial.number}
                if not rivals:
                    break
                # Rivals may all try again, so each takes its own place in a batch.
                place = sum(number < trial.number for number in rivals)
        return params

    def _propose(
        self,
        study: Study,
        trial: FrozenTrial,
        others: Sequence[FrozenTrial],
        space: dict[str, Range],
        held: Params,
        place: int,
    ) -> Params:
        inner, outer = map(as_names, self._dims)
        seen = sorted({name for t in (*others, trial) for name in t.params})
        check_names([*(inner or ()), *(outer or ())], seen)
        sizes = constraint_sizes(others)
        options = self._options | {
            "maximize": study.direction == StudyDirection.MAXIMIZE,
            "constraints": self._constraints(len(sizes)),
        }
        axes = {
            n: as_axis(limits) for n, limits in space.items() if not limits.single()
        }
        problem = Problem(axes, held, inner, outer, options)
        trials = read_trials(others, sizes, self._notes)
        try:
            return propose(problem, trials, self._notes, skip=place)
        except SearchExhaustedError as error:
            self._notes.warn(f"{error} Until then, trials are drawn at random.")
            return {n: self._draw(study, trial, n, space[n]) for n in space} | held

    def _constraints(self, count: int) -> list[Any]:
        """Return the sampler's own constraints, and one for each of the trials'."""
        own = self._options.get("constraints") or []
        _, last_stage = stage_names(self._options)
        of_trials = [Constraint(last_stage, 1 + k, high=0) for k in range(count)]
        return [*([own] if isinstance(own, Constraint) else own), *of_trials]

    def _draw(self, study: Study, trial: FrozenTrial, name: str, limits: Any) -> Any:
        """Draw at random, differently in each trial whichever worker runs it."""
        key = f"{self._options['seed']} {trial.number} {name}"
        sampler = RandomSampler(zlib.crc32(key.encode()))
        return sampler.sample_independent(study, trial, name, limits)


def _newly_at(
    params: Params, trials: Sequence[FrozenTrial], known: dict[int, Params]
) -> set[int]:
    """Return the numbers of the trials at a point that were not known to be there."""
    now = {t.number for t in trials if params.items() <= expected_params(t).items()}
    return now - {
        n for n, earlier in known.items() if params.items() <= earlier.items()
    }
