"""An Optuna sampler that models the intermediate outputs of each trial."""

from __future__ import annotations

import copy
import threading
import zlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from botorch_nested.extras import require
from botorch_nested.integrations.categoricals import drop_categoricals_if_needed
from botorch_nested.integrations.framework import (
    ExternalTrial,
    Params,
    Problem,
    Warner,
    as_names,
    can_stop,
    check_names,
    check_options,
    has_input_constraints,
    stage_names,
)
from botorch_nested.integrations.proposal import propose, stop_reason
from botorch_nested.strategy.policies.space_filling import SearchExhaustedError
from botorch_nested.study.constraints.outputs import Constraint
from botorch_nested.study.constraints.reading import as_list
from botorch_nested.study.outputs import read_run
from botorch_nested.study.settings import directions

require("optuna", "optuna")

from optuna.samplers import BaseSampler, RandomSampler  # noqa: E402
from optuna.study import Study, StudyDirection  # noqa: E402
from optuna.trial import FrozenTrial, Trial, TrialState  # noqa: E402

from botorch_nested.integrations.optuna_storage import (  # noqa: E402
    all_trials,
    expected_params,
    fixed_by_wrapper,
    settled_params,
    store_is_labelled,
    store_proposal,
)
from botorch_nested.integrations.optuna_study import (  # noqa: E402
    INTERMEDIATES_KEY,
    Distribution,
    Range,
    as_axis,
    completed,
    constraint_sizes,
    read_space,
    read_trials,
    single_values,
)

STOPPED_BY_KEY = "botorch_nested:stopped_by"

_PROPOSING = threading.Lock()
# How often a worker proposes again after finding that another has the same point.
_ATTEMPTS = 8
# How many trials may end without a value before a warning about random draws.
_QUIET_FAILURES = 2


def report_intermediates(trial: Trial, h: Any) -> None:
    """Store a trial's intermediate outputs, as soon as the inner stage has ended.

    Args:
        trial: The running trial.
        h: Numbers, or a mapping or a Series, whose names are matched across trials. If
            the labels of a Series or a named tuple vary, they are matched by position.
    """
    (row,), layout = read_run("h", h)
    if layout is None:
        trial.set_user_attr(INTERMEDIATES_KEY, row.tolist())
    else:
        named = {name: values.tolist() for name, values in layout.split(row).items()}
        store_is_labelled(trial, not layout.is_mapping)
        trial.set_user_attr(INTERMEDIATES_KEY, named)


class NestedSampler(BaseSampler):
    """Proposes an Optuna study's parameters with `NestedOptimizer`.

    Every trial calls `report_intermediates`. `Trial.set_constraint` is honoured, and
    failed and pruned trials are avoided. Parameters that only some trials have are
    drawn at random with a warning, and so are categorical ones if the options only fit
    the numeric parameters.

    Args:
        inner_params: The parameters that h depends on; by default all.
        outer_params: Those that the outer stage reads; by default the remaining ones.
        seed: Fixes the proposals. Workers may share it.
        search_space: Each parameter's distribution, by name. Input constraints need it,
            since Optuna reveals the space only as the first trial runs. A SciPy
            constraint reads the parameters in this order.
        **options: Those of `NestedOptimizer`, such as `n_init`, `noise`, `target`, or
            `constraints`.

    Example:
        >>> study = optuna.create_study(sampler=NestedSampler(inner_params=["a", "b"]))
    """

    _declared: Mapping[str, Distribution] = {}

    def __init__(
        self,
        inner_params: Sequence[str] | None = None,
        outer_params: Sequence[str] | None = None,
        seed: int = 0,
        *,
        search_space: Mapping[str, Distribution] | None = None,
        **options: Any,
    ) -> None:
        if "constraints_func" in options:
            raise TypeError(
                "NestedSampler takes no constraints_func. Call trial.set_constraint in "
                "the objective."
            )
        self._dims = (inner_params, outer_params)
        self._options = {"seed": seed, **options}
        self._declared = dict(search_space or {})
        check_options(self._options)
        if not all(isinstance(d, Distribution) for d in self._declared.values()):
            raise TypeError(
                f"search_space is {search_space!r:.200}. Map each name to one of "
                "optuna.distributions, such as FloatDistribution(0, 1)."
            )
        if has_input_constraints(options):
            self._check_input_constraints()

    @cached_property
    def _warner(self) -> Warner:
        return Warner()

    def reseed_rng(self) -> None:
        """Do nothing: a draw depends on the trial's number, so workers never agree."""

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, Any]:
        directions(_is_maximised(study))  # Refuses too many, before any trial.
        space = self._space(all_trials(study))
        return {name: dist for name, dist in space.items() if not dist.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, Any]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        trials = all_trials(study)
        space = self._space(trials) | search_space
        # A sampler around this one has taken these away, and sets them itself.
        withheld = {
            name: taken[-1]
            for name in space.keys() - search_space.keys()
            if (taken := [t.params[name] for t in trials if name in t.params])
        }
        params = self._claim_point(study, trial, space, withheld)
        return {name: params[name] for name in search_space}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        trials = all_trials(study)
        space = self._space(trials)
        if param_name in space:
            # Its range has changed, or the space became known during this trial.
            space[param_name] = param_distribution
            return self._claim_point(study, trial, space, {})[param_name]
        if completed(trials):
            self._warner.warn(
                f"NestedSampler draws {param_name!r} at random and does not model it, "
                "as some completed trials lack it. Suggest it in every trial. If it is "
                "new, add the old trials to a new study with the value that they had."
            )
        elif sum(other.state.is_finished() for other in trials) > _QUIET_FAILURES:
            self._warner.warn(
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
        trials = all_trials(study)
        # Checked here, since an error while proposing would persist after the fix.
        is_reported = any(INTERMEDIATES_KEY in t.user_attrs for t in (trial, *trials))
        # Categories alone can be tried in turn without a model.
        ranges = [d for d in trial.distributions.values() if isinstance(d, Range)]
        needs_h = not all(dist.single() for dist in ranges)
        if state == TrialState.COMPLETE and needs_h and not is_reported:
            raise ValueError(
                f"Trial {trial.number} has no intermediate outputs. Call "
                "report_intermediates(trial, h) in every trial of the study."
            )
        if can_stop(self._options):
            if hasattr(study, "_bracket_id"):  # Hyperband shows only one bracket.
                study = study._study  # type: ignore[attr-defined]
                trials = study.get_trials(deepcopy=False)
            ended = copy.copy(trial)
            ended.state, ended.values = state, values
            trials = [ended if t.number == trial.number else t for t in trials]
            self._stop_if_due(study, trials)

    def _stop_if_due(self, study: Study, trials: Sequence[FrozenTrial]) -> None:
        if not completed(trials):
            return
        problem, earlier = self._read(study, trials, self._space(trials), {})
        if (stop := stop_reason(problem, earlier, self._warner)) is not None:
            study.set_user_attr(STOPPED_BY_KEY, stop.reason)
            try:
                study.stop()
            except RuntimeError:  # With ask and tell, Optuna has no loop to stop.
                self._warner.warn(f"{stop.message} Ask for no more trials.")

    def _space(self, trials: Sequence[FrozenTrial]) -> dict[str, Distribution]:
        return {**self._declared, **read_space(trials)}

    def _check_input_constraints(self) -> None:
        if not self._declared:
            raise TypeError(
                "With constraints in text or from SciPy, NestedSampler needs "
                "search_space={name: distribution}, or its first trial may break them."
            )
        axes = {name: as_axis(dist) for name, dist in self._declared.items()}
        problem = Problem(axes, options={"constraints": self._options["constraints"]})
        if "stages" not in self._options:
            problem.build()

    def _claim_point(
        self,
        study: Study,
        trial: FrozenTrial,
        space: dict[str, Distribution],
        held: Params,
    ) -> Params:
        """Propose a point and store it, and retry if another process got the same."""
        settled = fixed_by_wrapper(study) | settled_params(trial)
        held = held | {name: value for name, value in settled.items() if name in space}
        place = 0
        with _PROPOSING:
            for _ in range(_ATTEMPTS):
                others = [t for t in all_trials(study) if t.number != trial.number]
                known = {t.number: expected_params(t) for t in others}
                params = self._propose(study, trial, others, space, held, place)
                store_proposal(study, trial, params)
                duplicates = _newly_at(params, all_trials(study), known)
                if duplicates <= {trial.number}:
                    break
                # The others may all try again, so each takes its own place in a batch.
                place = sum(number < trial.number for number in duplicates)
        return params

    def _propose(
        self,
        study: Study,
        trial: FrozenTrial,
        others: Sequence[FrozenTrial],
        space: dict[str, Distribution],
        held: Params,
        place: int,
    ) -> Params:
        inner, outer = map(as_names, self._dims)
        seen = {name for t in (*others, trial) for name in t.params}
        check_names([*(inner or ()), *(outer or ())], sorted({*seen, *self._declared}))
        problem, trials = self._read(study, others, space, held)
        unmodelled = {
            name: held[name] if name in held else self._draw(study, trial, name, dist)
            for name, dist in space.items()
            if name not in problem.axes and name not in problem.held
        }
        try:
            return propose(problem, trials, self._warner, skip=place) | unmodelled
        except SearchExhaustedError as error:
            if problem.has_input_constraints:
                self._warner.warn(f"{error} Until then, trials are repeated.")
                return propose(problem, [], self._warner)
            self._warner.warn(f"{error} Until then, trials are drawn at random.")
            drawn = {n: self._draw(study, trial, n, space[n]) for n in space}
            return drawn | problem.held | unmodelled

    def _read(
        self,
        study: Study,
        trials: Sequence[FrozenTrial],
        space: dict[str, Distribution],
        held: Params,
    ) -> tuple[Problem, list[ExternalTrial]]:
        sizes = constraint_sizes(trials)
        options = self._options | {
            "maximize": _is_maximised(study),
            "constraints": self._constraints(len(study.directions), len(sizes)),
        }
        single = single_values(space)
        # Input constraints may read any parameter.
        dropped = () if has_input_constraints(options) else single
        axes = {name: as_axis(space[name]) for name in space if name not in dropped}
        inner, outer = map(as_names, self._dims)
        problem = Problem(axes, single | held, inner, outer, options)
        if not self._declared:  # A declared space states what is to be modelled.
            points = list(map(expected_params, trials))
            problem = drop_categoricals_if_needed(problem, points, self._warner)
        earlier = read_trials(trials, sizes, self._warner, problem.reads_h_by_name)
        return problem, earlier

    def _constraints(self, objectives: int, count: int) -> list[Any]:
        """Return the sampler's own constraints, and one for each of the trials'."""
        own = as_list(self._options.get("constraints") or [])
        _, last_stage = stage_names(self._options)
        columns = range(objectives, objectives + count)
        return own + [Constraint(last_stage, column, high=0) for column in columns]

    def _draw(self, study: Study, trial: FrozenTrial, name: str, dist: Any) -> Any:
        """Draw at random, differently in each trial whichever worker runs it."""
        key = f"{self._options['seed']} {trial.number} {name}"
        sampler = RandomSampler(zlib.crc32(key.encode()))
        return sampler.sample_independent(study, trial, name, dist)


def _newly_at(
    params: Params, trials: Sequence[FrozenTrial], known: dict[int, Params]
) -> set[int]:
    """Return the numbers of the trials at a point that were not known to be there."""
    now = {t.number for t in trials if params.items() <= expected_params(t).items()}
    before = {n for n, earlier in known.items() if params.items() <= earlier.items()}
    return now - before


def _is_maximised(study: Study) -> list[bool]:
    return [direction == StudyDirection.MAXIMIZE for direction in study.directions]
