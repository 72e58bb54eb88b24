"""An Ax generation strategy that models tracking metrics as intermediate outputs.

Importing this module lets Ax save and load the strategy as JSON. Ax's private names
are used here alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from botorch_nested.extras import require
from botorch_nested.integrations.framework import (
    ExternalTrial,
    Problem,
    Warner,
    as_names,
    check_options,
)
from botorch_nested.integrations.parameters import Fidelities
from botorch_nested.integrations.proposal import propose, stop_reason
from botorch_nested.strategy.policies.space_filling import SearchExhaustedError
from botorch_nested.study.variables.kinds import Fidelity

require("ax", "ax")

from ax.api.client import Client  # noqa: E402
from ax.core import Arm, Data, Experiment  # noqa: E402
from ax.exceptions.core import (  # noqa: E402
    OptimizationShouldStop,
    SearchSpaceExhausted,
    UnsupportedError,
)
from ax.generation_strategy.external_generation_node import (  # noqa: E402
    ExternalGenerationNode,
)
from ax.generation_strategy.generation_strategy import GenerationStrategy  # noqa: E402
from ax.service.utils.best_point import (  # noqa: E402
    get_best_by_raw_objective_with_trial_index,
)
from ax.storage.json_store.registry import (  # noqa: E402
    CORE_DECODER_REGISTRY,
    CORE_ENCODER_REGISTRY,
)

from botorch_nested.integrations import ax_experiment  # noqa: E402


def configure_nested(
    client: Client,
    intermediate_metrics: Sequence[str],
    inner_parameters: Sequence[str] | None = None,
    outer_parameters: Sequence[str] | None = None,
    *,
    fidelity: Fidelity | None = None,
    **options: Any,
) -> None:
    """Make a configured `Client` propose its trials with `NestedOptimizer`.

    Args:
        client: A client with an experiment and its objectives.
        intermediate_metrics: The metrics that make up h. They are added as tracking
            metrics, and every completed trial reports them.
        inner_parameters: The parameters that h depends on; by default all.
        outer_parameters: Those that the outer stage reads; by default the others.
        fidelity: The values of the experiment's fidelity parameter to choose among,
            with their costs. Both stages read it, unless one of them names it.
        **options: Those of `NestedOptimizer` that JSON can hold, such as `n_init`.
            `seed` is by default the client's `random_seed`.

    Example:
        >>> configure_nested(client, ["gap", "bow"], inner_parameters=["force"])
    """
    if "constraints" in options:
        raise TypeError(
            "Leave out the option 'constraints'. Pass outcome_constraints to the "
            "client's configure_optimization, and parameter_constraints to its "
            "configure_experiment."
        )
    if client._random_seed is not None:
        # Ax does not save its seed, but it saves the node's options.
        options.setdefault("seed", client._random_seed)
    check_options(options)
    levels = None
    if fidelity is not None:
        if not isinstance(fidelity, Fidelity):
            raise TypeError(
                f"fidelity is {fidelity!r}. Write Fidelity({{level: cost}})."
            )
        levels = list(map(list, zip(fidelity.values, fidelity.costs, strict=True)))
    node = NestedGenerationNode(
        intermediate_metrics, inner_parameters, outer_parameters, options, levels
    )
    if levels is not None:
        node._fidelities(client._experiment)
    client.configure_tracking_metrics(node.intermediate_metrics)
    client.set_generation_strategy(GenerationStrategy(name="Nested", nodes=[node]))


def best_at_target(client: Client) -> tuple[dict[str, Any], dict[str, float], int]:
    """Return the parameters, metrics and index of the best trial at the true fidelity.

    Args:
        client: A client with one objective. Its own `get_best_parameterization` knows
            the best trial at that level only as of the latest proposal.
    """
    if (best := _best_at_target(client._experiment)) is None:
        raise ValueError("No feasible trial has completed at the target fidelity yet.")
    index, arm, (means, _) = best
    return arm.parameters, means, index


def _best_at_target(experiment: Experiment) -> tuple[int, Arm, Any] | None:
    parameters = experiment.search_space.parameters.values()
    targets = {p.name: p.target_value for p in parameters if p.is_fidelity}
    indices = [
        trial.index
        for trial in experiment.completed_trials
        if all(targets.items() <= arm.parameters.items() for arm in trial.arms)
    ]
    if not indices:
        return None
    try:
        index, values, metrics = get_best_by_raw_objective_with_trial_index(
            experiment, trial_indices=indices
        )
    except (TypeError, ValueError):  # None of them has feasible data.
        return None
    arm = next(a for a in experiment.trials[index].arms if a.parameters == values)
    return index, arm, metrics


class NestedGenerationNode(ExternalGenerationNode):
    """The node behind `configure_nested`. It keeps no state but the experiment's."""

    def __init__(
        self,
        intermediate_metrics: Sequence[str],
        inner_parameters: Sequence[str] | None = None,
        outer_parameters: Sequence[str] | None = None,
        options: dict[str, Any] | None = None,
        levels: list[list[Any]] | None = None,
    ) -> None:
        # Ax's own check rounds the points, and would refuse the last fine steps.
        super().__init__(name=ax_experiment.NODE_NAME, should_deduplicate=False)
        self.intermediate_metrics = as_names(intermediate_metrics)
        self.inner_parameters = as_names(inner_parameters)
        self.outer_parameters = as_names(outer_parameters)
        self.options, self.levels = options or {}, levels
        if not self.intermediate_metrics:
            raise ValueError("intermediate_metrics is empty. Name the metrics of h.")

    @cached_property
    def _warner(self) -> Warner:
        return Warner()

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        self._space = space = experiment.search_space
        self._levels = fidelities = self._fidelities(experiment)
        axes, held = ax_experiment.read_space(space, self._warner, fidelities)
        metrics = ax_experiment.read_metrics(
            experiment.optimization_config, self.intermediate_metrics, self._warner
        )
        constraints = metrics.constraints + ax_experiment.read_input_constraints(space)
        inner = ax_experiment.with_sources(self.inner_parameters, space)
        outer = ax_experiment.with_sources(self.outer_parameters, space)
        if inner is not None and fidelities.keys().isdisjoint([*inner, *(outer or ())]):
            outer = [n for n in axes if n not in inner] if outer is None else outer
            inner, outer = (
                [*inner, *fidelities],
                list(dict.fromkeys([*outer, *fidelities])),
            )
        self._problem = Problem(
            axes,
            held,
            inner,
            outer,
            self.options | {"maximize": metrics.maximize, "constraints": constraints},
        )
        self._trials = ax_experiment.read_trials(
            experiment, data, self.intermediate_metrics, metrics.names, self._warner
        )
        self._fixed: dict[str, Any] = {}

    def get_next_candidate(
        self, pending_parameters: list[dict[str, Any]]
    ) -> dict[str, Any]:
        for parameters in pending_parameters:
            if not any(parameters.items() <= t.params.items() for t in self._trials):
                self._add_pending(parameters)
        if (stop := stop_reason(self._problem, self._trials, self._warner)) is not None:
            raise OptimizationShouldStop(stop.message)
        held, axes = self._problem.held | self._fixed, dict(self._problem.axes)
        for name, axis in self._levels.items():
            if name in held or axes.keys() <= {
                name,
                *held,
            }:  # No level is to be chosen.
                held.setdefault(name, axis.values[-1])
                del axes[name]
        problem = replace(self._problem, axes=axes, held=held)
        try:
            params = propose(problem, self._trials, self._warner)
        except SearchExhaustedError as error:
            raise SearchSpaceExhausted(str(error)) from error
        parameters = ax_experiment.as_arm_parameters(params, self._space)
        self._add_pending(parameters)
        return parameters

    def _gen(self, *args: Any, **kwargs: Any) -> Any:
        fixed = kwargs.get("fixed_features")
        self._fixed = {} if fixed is None else dict(fixed.parameters)
        ax_experiment.check_fixed(self._fixed, self._space)
        run = super()._gen(*args, **kwargs)
        if self._levels and (best := _best_at_target(kwargs["experiment"])):
            # Otherwise Ax's get_best_parameterization would pick among all the levels.
            run._best_arm_predictions = best[1:]
        return run

    def _fidelities(self, experiment: Experiment) -> dict[str, Fidelities]:
        """Return the axis of the fidelity parameter by name, if its level is chosen."""
        config, found = experiment.optimization_config, {}
        is_plain = self.options.get("acquisition") in (None, "auto") and all(
            self.options.get(name) is None
            for name in ("goal", "costs", "candidates", "stages")
        )
        if is_plain and not (config and config.is_moo_problem):
            found = ax_experiment.read_fidelity(
                experiment.search_space, self.levels, self._warner
            )
        if self.levels and not found:
            raise UnsupportedError(
                "fidelity needs one parameter with is_fidelity and no constraint on "
                "it, one objective, and the default acquisition. Else leave it out."
            )
        return found

    def _add_pending(self, parameters: dict[str, Any]) -> None:
        """Count a point of this batch, of which Ax has not made a trial yet."""
        self._trials.append(ExternalTrial(len(self._trials), parameters))


def _encode(node: NestedGenerationNode) -> dict[str, Any]:
    fields = ["intermediate_metrics", "inner_parameters", "outer_parameters", "options"]
    fields += ["levels"] if node.levels else []
    return {"__type": type(node).__name__} | {f: getattr(node, f) for f in fields}


CORE_ENCODER_REGISTRY[NestedGenerationNode] = _encode
CORE_DECODER_REGISTRY[NestedGenerationNode.__name__] = NestedGenerationNode
