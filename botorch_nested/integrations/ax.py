"""An Ax generation strategy that models tracking metrics as intermediate outputs.

Importing this module lets Ax save and load the strategy as JSON.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from botorch_nested.extras import require
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.replay import Record, replay
from botorch_nested.strategy.schedule import SearchExhaustedError
from botorch_nested.study.settings import Constraint
from botorch_nested.study.space import Variable

require("ax", "ax")

from ax.api.client import Client  # noqa: E402
from ax.core import ChoiceParameter, Data, Experiment, FixedParameter  # noqa: E402
from ax.core.parameter import ParameterType, RangeParameter  # noqa: E402
from ax.core.types import ComparisonOp  # noqa: E402
from ax.exceptions.core import SearchSpaceExhausted, UnsupportedError  # noqa: E402
from ax.generation_strategy.external_generation_node import (  # noqa: E402
    ExternalGenerationNode,
)
from ax.generation_strategy.generation_strategy import GenerationStrategy  # noqa: E402
from ax.storage.json_store.registry import (  # noqa: E402
    CORE_DECODER_REGISTRY,
    CORE_ENCODER_REGISTRY,
)


def configure_nested(
    client: Client,
    intermediate_metrics: Sequence[str],
    inner_parameters: Sequence[str] | None = None,
    outer_parameters: Sequence[str] | None = None,
    **options: Any,
) -> None:
    """Make a configured `Client` propose its trials with `NestedOptimizer`.

    Args:
        client: A client with an experiment and one objective metric.
        intermediate_metrics: The metrics that make up h. They are added as tracking
            metrics, and every completed trial reports them.
        inner_parameters: The parameters that h depends on; by default all.
        outer_parameters: Those that the outer stage reads; by default the others.
        **options: Those of `NestedOptimizer` that JSON can hold, such as `n_init`.

    Example:
        >>> configure_nested(client, ["gap", "bow"], inner_parameters=["force"])
    """
    client.configure_tracking_metrics(intermediate_metrics)
    node = NestedGenerationNode(
        intermediate_metrics, inner_parameters, outer_parameters, options
    )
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
        super().__init__(name="Nested", should_deduplicate=False)
        self.intermediate_metrics, self.options = (
            list(intermediate_metrics),
            options or {},
        )
        self.inner_parameters = inner_parameters and list(inner_parameters)
        self.outer_parameters = outer_parameters and list(outer_parameters)

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        space = experiment.search_space
        if space.parameter_constraints:
            raise UnsupportedError(
                "Parameter constraints are not supported. Report the quantity as a "
                "metric and constrain that, or use optimize_acqf on a NestedModel."
            )
        self._parameters = dict(space.parameters)
        self._free = {
            n: p
            for n, p in space.parameters.items()
            if not isinstance(p, FixedParameter)
        }
        outer_metrics, maximize, constraints = self._goal(
            experiment.optimization_config
        )
        optimizer = NestedOptimizer(
            {name: _variable(parameter) for name, parameter in self._free.items()},
            self.inner_parameters,
            self.outer_parameters,
            maximize=maximize,
            constraints=constraints,
            **self.options,
        )
        columns = (
            data.df[c] for c in ("trial_index", "arm_name", "metric_name", "mean")
        )
        means = {
            (t, arm, metric): mean
            for t, arm, metric, mean in zip(*columns, strict=True)
        }
        records = []
        for index, trial in experiment.trials.items():
            status = trial.status
            for arm in trial.arms:
                h, y = (
                    [means.get((index, arm.name, name)) for name in names]
                    for names in (self.intermediate_metrics, outer_metrics)
                )
                if status.is_completed and None not in y and None in h:
                    raise ValueError(
                        f"Trial {index} lacks "
                        f"{self.intermediate_metrics[h.index(None)]!r}. Add it with "
                        "attach_data, or mark the trial as failed."
                    )
                done = status.is_completed and None not in y
                failed = status.is_terminal and not done
                x = self._to_point(arm.parameters)
                records.append(
                    Record(x, None if None in h else h, y if done else None, failed)
                )
        self._optimizer = replay(optimizer, records)

    def get_next_candidate(
        self, pending_parameters: list[dict[str, Any]]
    ) -> dict[str, Any]:
        for parameters in pending_parameters:
            x = self._to_point(parameters)
            if tuple(x) not in {run.x for run in self._optimizer.runs}:
                self._optimizer.add_pending([x])
        try:
            values = dict(
                zip(self._free, self._optimizer.ask()[0].tolist(), strict=True)
            )
        except SearchExhaustedError as error:
            raise SearchSpaceExhausted(str(error)) from error
        return {n: _to_value(p, values.get(n)) for n, p in self._parameters.items()}

    def _gen(self, *args: Any, **kwargs: Any) -> Any:
        fixed = kwargs.get("fixed_features")
        if fixed is not None and fixed.parameters:
            raise UnsupportedError(
                "fixed_parameters is not supported. Use attach_trial for a chosen "
                "point."
            )
        return super()._gen(*args, **kwargs)

    def _to_point(self, values: dict[str, Any]) -> list[float]:
        return [
            p.values.index(values[n]) if isinstance(p, ChoiceParameter) else values[n]
            for n, p in self._free.items()
        ]

    def _goal(self, config: Any) -> tuple[list[str], bool, list[Constraint]]:
        """Return the outer stage's metrics, the direction and the constraints."""
        bounded = config.outcome_constraints
        if any(
            len(part.metric_names) > 1 for part in (config.objective, *bounded)
        ) or any(constraint.relative for constraint in bounded):
            raise UnsupportedError(
                "The objective and each constraint must be one metric with an absolute "
                "bound. Report the combination as a metric of its own."
            )
        outer, constraints = list(config.objective.metric_names), []
        for constraint in bounded:
            (name,) = constraint.metric_names
            if name not in (*self.intermediate_metrics, *outer):
                outer.append(name)
            stage, names = (
                ("outer", outer)
                if name in outer
                else ("inner", self.intermediate_metrics)
            )
            side = "high" if constraint.op == ComparisonOp.LEQ else "low"
            constraints.append(
                Constraint(stage, names.index(name), **{side: constraint.bound})
            )
        return outer, not config.objective.minimize, constraints


def _variable(parameter: Any) -> Variable:
    if isinstance(parameter, RangeParameter):
        integer = parameter.parameter_type == ParameterType.INT
        return Variable(
            parameter.lower, parameter.upper, integer=integer, log=parameter.log_scale
        )
    if isinstance(parameter, ChoiceParameter) and parameter.is_ordered:
        return Variable(0, len(parameter.values) - 1, integer=True)
    raise UnsupportedError(
        f"{parameter.name!r} is not a range, an ordered choice or a fixed value. Give "
        "its values an order, or run an experiment for each."
    )


def _to_value(parameter: Any, value: Any) -> Any:
    if isinstance(parameter, FixedParameter):
        return parameter.value
    if isinstance(parameter, ChoiceParameter):
        return parameter.values[round(value)]
    return parameter.cast(value)


def _encode(node: NestedGenerationNode) -> dict[str, Any]:
    fields = ("intermediate_metrics", "inner_parameters", "outer_parameters", "options")
    return {
        "__type": type(node).__name__,
        **{field: getattr(node, field) for field in fields},
    }


CORE_ENCODER_REGISTRY[NestedGenerationNode] = _encode
CORE_DECODER_REGISTRY[NestedGenerationNode.__name__] = NestedGenerationNode
