"""Constraints, choices and steps reach the loop; its stopping rules reach back."""

import warnings

import optuna
import pytest
from ax.api.client import Client
from ax.core import (
    ChoiceParameter,
    Experiment,
    ParameterConstraint,
    ParameterType,
    RangeParameter,
    SearchSpace,
)
from ax.exceptions.core import OptimizationShouldStop
from optuna.distributions import (
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from botorch_nested import Choice, NestedOptimizer, Variable
from botorch_nested.integrations.ax import configure_nested
from botorch_nested.integrations.optuna import NestedSampler, report_intermediates

PRICES = {"epoxy": 0.3, "bmi": 0.0, "peek": 0.6}
BOUNDS = {
    "a": Variable(0, 1, step=0.1),
    "b": (0, 1),
    "plies": Choice([2, 4, 8]),
    "resin": Choice(list(PRICES)),
}


def simulate(point):
    gap = point["a"] + PRICES[point["resin"]] + point["plies"] * point["b"] / 7
    return {"gap": gap, "stress": (gap - 0.3) ** 2}


def ax_client(**options):
    parameters = [
        RangeParameter("a", ParameterType.FLOAT, 0, 1, digits=1),
        RangeParameter("b", ParameterType.FLOAT, 0, 1),
        ChoiceParameter(
            "plies",
            ParameterType.INT,
            [2, 4, 8],
            True,
            sort_values=True,
            log_scale=False,
        ),
        ChoiceParameter(
            "resin", ParameterType.STRING, list(PRICES), False, sort_values=False
        ),
    ]
    constraints = [
        ParameterConstraint(equality="a + b == 1"),
        ParameterConstraint("plies + 10*a <= 10"),
    ]
    client = Client()
    client.set_experiment(Experiment(SearchSpace(parameters, constraints), name="e"))
    client.configure_optimization("-stress")
    configure_nested(client, ["gap"], **options)
    return client


def ax_step(client, **options):
    ((index, point),) = client.get_next_trials(1, **options).items()
    client.complete_trial(index, simulate(point))
    return point


def test_ax_proposes_what_the_loop_would_and_meets_constraints_with_a_held_value():
    client, constraints = ax_client(n_init=4), ["a + b == 1", "plies + 10*a <= 10"]
    optimizer = NestedOptimizer(BOUNDS, constraints=constraints, n_init=4)
    for _ in range(5):
        point, (a, b, plies, resin) = ax_step(client), optimizer.ask()[0].tolist()
        assert list(point.values()) == [a, b, plies, list(PRICES)[int(resin)]]
        optimizer.tell(point, *simulate(point).values())
    point = ax_step(client, fixed_parameters={"a": 0.7, "resin": "peek"})
    assert point == {"a": 0.7, "b": pytest.approx(0.3), "plies": 2, "resin": "peek"}


def test_ax_is_told_to_stop_at_the_target():
    client = ax_client(target=100)
    ax_step(client)
    with pytest.raises(OptimizationShouldStop, match="target of 100"):
        client.get_next_trials(1)


SPACE = {
    "a": FloatDistribution(0, 1, step=0.1),
    "b": FloatDistribution(0, 1),
    "plies": IntDistribution(2, 8, step=2),
    "resin": CategoricalDistribution(list(PRICES)),
}


def objective(trial):
    point = {
        "resin": trial.suggest_categorical("resin", list(PRICES)),
        "a": trial.suggest_float("a", 0, 1, step=0.1),
        "b": trial.suggest_float("b", 0, 1),
        "plies": trial.suggest_int("plies", 2, 8, step=2),
    }
    gap, stress = simulate(point).values()
    report_intermediates(trial, [gap])
    return stress


def test_optuna_meets_constraints_from_its_first_trial():
    constraints = ["a + b == 1", "plies <= 8 - 6*(resin == 'peek')"]
    sampler = NestedSampler(search_space=SPACE, constraints=constraints, n_init=4)
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, 5)
    study.enqueue_trial({"resin": "peek", "b": 0.4})
    study.optimize(objective, 1)
    points = [trial.params for trial in study.trials]
    assert [p["a"] + p["b"] for p in points] == pytest.approx([1] * 6, abs=1e-12)
    assert {p["plies"] for p in points if p["resin"] == "peek"} == {2}


def test_optunas_categoricals_of_any_kind_are_modelled():
    costs = {None: 1.0, "auto": 0.0, 2: 2.0, True: 3.0}

    def function(trial):
        report_intermediates(
            trial, cost := costs[trial.suggest_categorical("k", costs)]
        )
        return cost + trial.suggest_float("x", 0, 1)

    study = optuna.create_study(sampler=NestedSampler(["k"], target=1e-6))
    study.optimize(function, 12)
    assert study.best_params == {"k": "auto", "x": 0} and len(study.trials) < 12
    assert study.user_attrs == {"botorch_nested:stopped_by": "target"}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"constraints": "a + b <= 1"}, "needs search_space"),
        ({"constraints": "a + b >= 3", "search_space": SPACE}, "No point was found"),
        ({"search_space": {"a": (0, 1)}}, "optuna.distributions"),
        ({"max_seconds": 5}, "timeout"),
        ({"patience": 0}, "patience is 0"),
    ],
)
def test_optuna_refuses_before_any_trial(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        NestedSampler(**options)


@pytest.mark.parametrize("earlier", [0, 2])
def test_optuna_meets_constraints_from_the_first_trial_with_a_fixed_value(earlier):
    ours = NestedSampler(search_space=SPACE, constraints="a + b == 1")
    study = optuna.create_study(sampler=ours)
    study.optimize(objective, earlier)
    with pytest.warns(optuna.exceptions.ExperimentalWarning):
        study.sampler = optuna.samplers.PartialFixedSampler({"a": 0.9}, ours)
    with warnings.catch_warnings(record=True, action="always"):
        study.optimize(objective, 1)  # It warns of earlier trials with another a.
    point = study.trials[-1].params
    assert (point["a"], point["b"]) == (0.9, pytest.approx(0.1))
