"""An Optuna sampler that models the intermediate outputs of each trial."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Sequence
from typing import Any

from botorch_nested.extras import require
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.replay import Record, replay
from botorch_nested.strategy.schedule import SearchExhaustedError
from botorch_nested.study.space import Variable
from botorch_nested.study.tables import as_array

require("optuna", "optuna")

from optuna.distributions import FloatDistribution, IntDistribution  # noqa: E402
from optuna.samplers import BaseSampler, RandomSampler  # noqa: E402
from optuna.search_space import intersection_search_space  # noqa: E402
from optuna.study import Study, StudyDirection  # noqa: E402
from optuna.trial import FrozenTrial, Trial, TrialState  # noqa: E402

INTERMEDIATES_KEY = "botorch_nested:h"
_ASKING = threading.Lock()

Range = FloatDistribution | IntDistribution


def report_intermediates(trial: Trial, h: Any) -> None:
    """Store a trial's intermediate outputs, as soon as the inner stage has ended."""
    trial.set_user_attr(INTERMEDIATES_KEY, as_array("h", h).ravel().tolist())


class NestedSampler(BaseSampler):
    """Proposes an Optuna study's numeric parameters with `NestedOptimizer`.

    Every trial calls `report_intermediates`. Failed and pruned trials are avoided.
    Categorical parameters, and those that only some trials have, are drawn at random.

    Args:
        inner_params: The parameters that h depends on; by default all.
        outer_params: Those that the outer stage reads; by default the remaining ones.
        seed: Fixes the proposals.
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
        self._dims, self._options = (
            (inner_params, outer_params),
            {"seed": seed, **options},
        )
        self._random = RandomSampler(seed)
        self._proposed: dict[tuple[str, int], dict[str, Any]] = {}

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, Any]:
        if len(study.directions) > 1:
            raise ValueError(
                "NestedSampler has one objective. For several, use qLogNEHVI on a "
                "NestedModel."
            )
        shared = intersection_search_space(study.get_trials(deepcopy=False))
        return {
            n: d for n, d in shared.items() if isinstance(d, Range) and not d.single()
        }

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, Any]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        optimizer = NestedOptimizer(
            {name: _variable(limits) for name, limits in search_space.items()},
            *self._dims,
            maximize=study.direction == StudyDirection.MAXIMIZE,
            **self._options,
        )
        with _ASKING:
            try:
                x = replay(optimizer, self._records(study, trial, search_space)).ask()[
                    0
                ]
            except SearchExhaustedError:
                return {}
            pairs = zip(search_space.items(), x.tolist(), strict=True)
            params = {name: _to_param(limits, value) for (name, limits), value in pairs}
            self._proposed[study.study_name, trial.number] = params
        return params

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        if not isinstance(param_distribution, Range):
            warnings.warn(
                f"NestedSampler draws the categorical {param_name!r} at random and "
                "does not model it. Fix its value, or run a study for each.",
                stacklevel=2,
            )
        return self._random.sample_independent(
            study, trial, param_name, param_distribution
        )

    def _records(
        self, study: Study, current: FrozenTrial, space: dict[str, Range]
    ) -> list[Record]:
        records = []
        for trial in study.get_trials(deepcopy=False):
            # A running trial may not have asked for all of its parameters yet.
            params = (
                self._proposed.get((study.study_name, trial.number), {}) | trial.params
            )
            if trial.number == current.number or not params.keys() >= space.keys():
                continue
            x = [_from_param(limits, params[name]) for name, limits in space.items()]
            h, complete = (
                trial.user_attrs.get(INTERMEDIATES_KEY),
                trial.state == TrialState.COMPLETE,
            )
            if complete and h is None:
                raise ValueError(
                    f"Trial {trial.number} has no intermediate outputs. Call "
                    "report_intermediates(trial, h) in every trial of the study."
                )
            failed = trial.state in (TrialState.FAIL, TrialState.PRUNED)
            records.append(Record(x, h, trial.value if complete else None, failed))
        return records


def _is_stepped(limits: Range) -> bool:
    return limits.step is not None and not limits.log


def _variable(limits: Range) -> Variable:
    if _is_stepped(limits):
        return Variable(0, _from_param(limits, limits.high), integer=True)
    return Variable(
        limits.low, limits.high, integer=limits.step is not None, log=limits.log
    )


def _from_param(limits: Any, value: float) -> float:
    return round((value - limits.low) / limits.step) if _is_stepped(limits) else value


def _to_param(limits: Any, value: float) -> float:
    value = (
        min(limits.low + value * limits.step, limits.high)
        if _is_stepped(limits)
        else value
    )
    return round(value) if isinstance(limits, IntDistribution) else value
