"""Our loop in the arena. Every variant chooses its own start, and pays for it."""

from collections import deque
from functools import partial
from typing import Any

import numpy as np

from benchmarks.arena.chain import Chain
from benchmarks.arena.meter import Meter
from botorch_nested import (
    Cheap,
    Constraint,
    Misfit,
    NestedOptimizer,
    OptimizationResult,
    Stage,
    minimize_network,
)


def stages_of(chain: Chain) -> list[Stage]:
    """Return a stage for each link, which declares its noise if the problem does."""
    middle = [f"middle{k}" for k in range(1, len(chain.links) - 1)]
    names, stages = ["inner", *middle, "outer"], []
    for name, link, columns in zip(names, chain.links, chain.columns, strict=True):
        noise = "learn" if link.noise and chain.declares_noise else None
        parents = [stage.name for stage in stages[-1:]]
        stages.append(Stage(name, columns, parents, noise=noise))
    return stages


def constraints_of(chain: Chain) -> list[Constraint]:
    return [
        Constraint("inner", index, low=low, high=high)
        for index, low, high in chain.constraints
    ]


def learned(meter: Meter, seed: int, **options: Any) -> None:
    """Every stage is a simulator."""
    _minimize(meter, seed, stages_of(meter.chain), _simulators(meter), **options)


def cheap(meter: Meter, seed: int) -> None:
    """The last stage is free to call."""
    last = Cheap(meter.chain.links[-1].function)
    _minimize(meter, seed, stages_of(meter.chain), [*_simulators(meter)[:-1], last])


def misfit(meter: Meter, seed: int, **options: Any) -> None:
    """The last stage is known to be a sum of squares."""
    last = Misfit(*meter.chain.measurements)
    simulators = [*_simulators(meter)[:-1], last]
    _minimize(meter, seed, stages_of(meter.chain), simulators, **options)


def without_h(meter: Meter, seed: int) -> None:
    """The same loop on one stage, from x to the objective and what is constrained."""
    bounds = meter.chain.constraints
    constrained = [bound.index for bound in bounds]

    def objective(x: np.ndarray) -> np.ndarray | float:
        outputs = meter.run(x)
        return np.append(outputs[-1], outputs[0][constrained]) if outputs else np.nan

    noise = "learn" if meter.chain.declares_noise else None
    stage = Stage("whole", range(meter.chain.dim), noise=noise)
    constraints = [
        Constraint("whole", column, low=bound.low, high=bound.high)
        for column, bound in enumerate(bounds, 1)
    ]
    _minimize(meter, seed, [stage], [objective], constraints=constraints)


def asynchronous(workers: int, meter: Meter, seed: int) -> None:
    """Keep so many runs pending, and always finish the oldest."""
    stages, constraints = stages_of(meter.chain), constraints_of(meter.chain)
    optimizer = NestedOptimizer(
        meter.chain.limits, stages=stages, constraints=constraints, seed=seed
    )
    pending: deque[np.ndarray] = deque()
    while meter.runs < meter.budget:
        while len(pending) < min(workers, meter.budget - meter.runs):
            pending.append(optimizer.ask()[0].numpy())
        x, outputs, inherited = pending.popleft(), {}, []
        try:
            for position, stage in enumerate(stages):
                own = x[list(stage.inputs)]
                inherited = [meter.simulate(position, *inherited, own)]
                outputs[stage.name] = inherited[0][None]
        except Exception as error:
            optimizer.fail(x[None], repr(error), outputs or None)
        else:
            objective = outputs.pop(stages[-1].name)
            optimizer.tell(x[None], outputs, objective)
        meter.report(x if constraints else optimizer.result().x)


def _simulators(meter: Meter) -> list[Any]:
    return [partial(meter.simulate, k) for k in range(len(meter.chain.links))]


def _minimize(
    meter: Meter, seed: int, stages: list[Stage], simulators: list[Any], **options: Any
) -> None:
    def report(result: OptimizationResult) -> None:
        # The meter forgives a slight violation, which `result.x` would not.
        meter.report(result.X[-1].numpy() if meter.chain.constraints else result.x)

    options.setdefault("constraints", constraints_of(meter.chain))
    result = minimize_network(
        {stage.name: f for stage, f in zip(stages, simulators, strict=True)},
        stages,
        meter.chain.limits,
        meter.budget,
        seed=seed,
        progress=False,
        callback=report,
        **options,
    )
    if result.stopped_by == "interrupt":
        raise KeyboardInterrupt  # A trial that was cut short is no result.
