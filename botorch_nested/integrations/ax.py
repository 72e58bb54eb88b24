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
from botorch_nested.integrations.proposal import propose, stop_reason
from botorch_nested.strategy.policies.space_filling import SearchExhaustedError

require("ax", "ax")

from ax.api.client import Client  # noqa: E402
from ax.core import Data, Experiment  # noqa: E402
from ax.exceptions.core import OptimizationShouldStop, SearchSpaceExhausted  # noqa: E402
from ax.generation_strategy.external_generation_node import (  # noqa: E402
    ExternalGenerationNode,
)
from ax.generation_strategy.generation_strategy import GenerationStrategy  # noqa: E402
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
    **options: Any,
) -> None:
    """Make a configured `Client` propose its trials with `NestedOptimizer`.

    Args:
        client: A client with an experiment and its objectives.
        intermediate_metrics: The metrics that make up h. They are added as tracking
            metrics, and every completed trial reports them.
        inner_parameters: The parameters that h depends on; by default all.
        outer_parameters: Those that the outer stage reads; by default the others.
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
    node = NestedGenerationNode(
        intermediate_metrics, inner_parameters, outer_parameters, options
    )
    client.configure_tracking_metrics(node.intermediate_metrics)
    client.set_generation_strategy(GenerationStrategy(name="Nested", nodes=[node]))


class NestedGenerationNode(ExternalGenerationNode):
    """The node behind `configure_nested`. It keeps no state but the experiment's."""

    def __init__(
        self,
        intermediate_metrics: Sequence[str],
        inner_parameters: Sequence[str] | None = None,
        outer_parameters: Sequence[str] | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        # Ax's own check rounds the points, and would refuse the last fine steps.
        super().__init__(name=ax_experiment.NODE_NAME, should_deduplicate=False)
        self.intermediate_metrics = as_names(intermediate_metrics)
        self.inner_parameters = as_names(inner_parameters)
        self.outer_parameters = as_names(outer_parameters)
        self.options = options or {}
        if not self.intermediate_metrics:
            raise ValueError("intermediate_metrics is empty. Name the metrics of h.")

    @cached_property
    def _warner(self) -> Warner:
        return Warner()

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        self._space = space = experiment.search_space
        axes, held = ax_experiment.read_space(space, self._warner)
        metrics = ax_experiment.read_metrics(
            experiment.optimization_config, self.intermediate_metrics, self._warner
        )
        constraints = metrics.constraints + ax_experiment.read_input_constraints(space)
        self._problem = Problem(
            axes,
            held,
            ax_experiment.with_sources(self.inner_parameters, space),
            ax_experiment.with_sources(self.outer_parameters, space),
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
        problem = replace(self._problem, held=self._problem.held | self._fixed)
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
        return super()._gen(*args, **kwargs)

    def _add_pending(self, parameters: dict[str, Any]) -> None:
        """Count a point of this batch, of which Ax has not made a trial yet."""
        self._trials.append(ExternalTrial(len(self._trials), parameters))


def _encode(node: NestedGenerationNode) -> dict[str, Any]:
    fields = ("intermediate_metrics", "inner_parameters", "outer_parameters", "options")
    return {"__type": type(node).__name__} | {f: getattr(node, f) for f in fields}


CORE_ENCODER_REGISTRY[NestedGenerationNode] = _encode
CORE_DECODER_REGISTRY[NestedGenerationNode.__name__] = NestedGenerationNode
