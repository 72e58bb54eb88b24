"""Optuna studies run whatever their categories, and whichever the options leave out."""

import numpy as np
import optuna
import pandas as pd
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution

from botorch_nested import Stage
from botorch_nested.integrations.optuna import NestedSampler, report_intermediates

CANDIDATES = np.random.default_rng(0).random((30, 2))


def optimized(choices, trials=5, report=lambda gap: [gap], last=None, **options):
    def objective(trial):
        gap = trial.suggest_float("a", 0, 1) ** 2
        report_intermediates(trial, report(gap))
        if choices:
            trial.suggest_categorical("alloy", choices)  # It sorts between a and b.
        return (gap - 0.3) ** 2 + trial.suggest_float("b", 0, 1)

    study = optuna.create_study(sampler=NestedSampler(**{"n_init": 4} | options))
    study.optimize(objective, trials - 1)
    if last:
        study.enqueue_trial(last)
    study.optimize(objective, 1)
    return study


def column(study, name):
    return [trial.params[name] for trial in study.trials]


def numbers(study):
    return list(zip(column(study, "a"), column(study, "b"), strict=True))


@pytest.mark.parametrize(
    "options",
    [
        {"inner_params": ["a"], "outer_params": ["b"]},
        {"inner_params": [0], "outer_params": [1]},
        {"inner_params": [-2]},
        {"inner_params": ["a"], "candidates": CANDIDATES},
        {"candidates": pd.DataFrame(CANDIDATES, columns=["b", "a"])},
        {"inner_params": ["a"], "trend": lambda z: z},
        {"stages": [Stage("form", ["a"]), Stage("join", ["b"], ["form"])]},
    ],
    ids=["names", "positions", "negative", "array", "frame", "trend", "stages"],
)
def test_options_for_the_numeric_parameters_search_those_alone(options):
    with pytest.warns(UserWarning, match="categorical 'alloy' at random") as warned:
        study = optimized(["x", "y"], **options)
    assert len(warned) == 1 and set(column(study, "alloy")) == {"x", "y"}
    assert numbers(study) == numbers(optimized(None, **options))


def test_an_enqueued_category_leaves_every_trial_in_the_model():
    options = {"inner_params": ["a"], "outer_params": ["b"]}
    with pytest.warns(UserWarning, match="categorical 'alloy' at random"):
        study = optimized(["x", "y"], last={"alloy": "y"}, **options)
    assert study.trials[-1].params["alloy"] == "y"
    assert numbers(study) == numbers(optimized(None, **options))


def test_candidates_with_a_categorical_column_are_kept_to():
    candidates = {"a": CANDIDATES[:, 0], "b": CANDIDATES[:, 1], "alloy": ["y"] * 30}
    study = optimized(["x", "y"], candidates=candidates)
    assert column(study, "alloy")[1:] == ["y"] * 4


@pytest.mark.parametrize(
    "options, message",
    [
        ({"inner_params": ["a", "alloy"], "candidates": CANDIDATES}, "n x 3 points"),
        ({"candidates": np.ones((3, 4))}, "n x 3 points"),
        (
            {
                "trend": lambda z: z,
                "search_space": {
                    "a": FloatDistribution(0, 1),
                    "alloy": CategoricalDistribution(["x", "y"]),
                },
            },
            "trend cannot be a function",
        ),
    ],
)
def test_options_that_fit_neither_reading_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        optimized(["x", "y"], **options)


@pytest.mark.parametrize(
    "repeated, plain",
    [(["x", "x", "y"], ["x", "y"]), ([1, 1.0, 2], [1, 2]), (["x", "x"], ["x"])],
)
def test_a_repeated_choice_counts_once(repeated, plain):
    def points(choices):
        space = dict.fromkeys("ab", FloatDistribution(0, 1))
        space["alloy"] = CategoricalDistribution(choices)
        return [t.params for t in optimized(choices, search_space=space).trials]

    assert points(repeated) == points(plain)


class Alloy:
    def __repr__(self):
        return "alloy"

    def __deepcopy__(self, memo):
        return self


@pytest.mark.filterwarnings("ignore:Choices for a categorical distribution")
def test_choices_that_print_alike_are_told_apart():
    choices = [Alloy(), Alloy()]
    assert set(column(optimized(choices), "alloy")) == set(choices)


def test_a_nan_among_the_choices_is_a_category():
    def objective(trial):
        value = trial.suggest_categorical("cap", [float("nan"), 1.0])
        report_intermediates(trial, gap := trial.suggest_float("a", 0, 1))
        return gap + np.isnan(value)

    study = optuna.create_study(sampler=NestedSampler(n_init=4))
    study.optimize(objective, 5)
    assert set(np.isnan(column(study, "cap"))) == {False, True}


def test_categories_alone_need_no_h():
    study = optuna.create_study(sampler=NestedSampler())
    with pytest.warns(UserWarning, match="for lack of h"):
        study.optimize(lambda trial: trial.suggest_categorical("k", [3, 1, 2]), 3)
    assert sorted(column(study, "k")) == [1, 2, 3]


def test_an_h_whose_labels_vary_is_read_by_position():
    def largest(gap):
        return pd.Series({"p": gap, "q": 1 - gap, "r": 0.3}).nlargest(2)

    with pytest.warns(UserWarning, match="labels of h vary"):
        study = optimized(None, 6, largest)
    assert numbers(study) == numbers(optimized(None, 6, lambda g: largest(g).values))
