"""Each method, as a function from a problem and a seed to the cost of every run."""

from collections.abc import Callable
from functools import partial

from benchmarks.design_problem.statement import Design
from botorch_nested import Cheap, Choice, minimize


def ours(design: Design, seed: int, budget: int, cheap: bool = False) -> list[float]:
    result = minimize(
        design.simulate,
        Cheap(design.cost) if cheap else design.cost,
        design.variables | {"material": Choice(design.materials)},
        budget,
        constraints=f"{' + '.join(design.summed)} <= {design.limit}",
        seed=seed,
        progress=False,
    )
    assert (
        result.to_dataframe()[list(design.summed)].sum(axis=1) <= design.limit
    ).all()
    return result.Y[:, 0].tolist()


def optuna_default(
    design: Design, seed: int, budget: int, narrowing: bool
) -> list[float]:
    """Optuna has no input constraints, so it gets this one in two other ways.

    Either each range is narrowed to what the earlier terms have left, or it is an
    output constraint; trials that break that are told their cost but not counted.
    """
    import optuna

    study = optuna.create_study(sampler=type(optuna.create_study().sampler)(seed=seed))
    others = [name for name in design.variables if name not in design.summed]
    values: list[float] = []
    while len(values) < budget:
        trial = study.ask()
        point = {"material": trial.suggest_categorical("material", design.materials)}
        spare = design.limit - sum(design.variables[n].low for n in design.summed)
        for name in (*others, *design.summed):
            variable, is_summed = design.variables[name], name in design.summed
            low, high = variable.low, variable.high
            if narrowing and is_summed:
                high = min(high, low + max(spare, 0))
            point[name] = trial.suggest_float(name, low, high, step=variable.step)
            spare -= is_summed * (point[name] - low)
        if not narrowing:
            trial.set_constraint("sum", -spare)
        study.tell(trial, value := design.cost_at(point))
        if narrowing or spare >= 0:
            values.append(value)
    return values


def ax_default(design: Design, seed: int, budget: int) -> list[float]:
    """Ax gets it as a parameter constraint, and steps as a number of them."""
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    variables = design.variables
    ranges = [
        RangeParameterConfig(name, (v.low // v.step, v.high // v.step), "int")
        if v.step
        else RangeParameterConfig(name, (v.low, v.high), "float")
        for name, v in variables.items()
    ]
    materials = list(design.materials)
    choice = ChoiceParameterConfig("material", materials, "str", is_ordered=False)
    units = {name: variable.step or 1 for name, variable in variables.items()}
    terms = [f"{units[name]} * {name}" for name in variables if name in design.summed]
    client = Client(random_seed=seed)
    client.configure_experiment(
        [*ranges, choice], [f"{' + '.join(terms)} <= {design.limit}"]
    )
    client.configure_optimization("-cost")
    values = []
    for _ in range(budget):
        ((index, point),) = client.get_next_trials(1).items()
        numbers = {name: unit * point[name] for name, unit in units.items()}
        values.append(design.cost_at(point | numbers))
        client.complete_trial(index, {"cost": values[-1]})
    return values


METHODS: dict[str, Callable[..., list[float]]] = {
    "ours": ours,
    "ours, `Cheap` cost": partial(ours, cheap=True),
    "Optuna, narrowed ranges": partial(optuna_default, narrowing=True),
    "Optuna, constraint": partial(optuna_default, narrowing=False),
    "Ax": ax_default,
}
