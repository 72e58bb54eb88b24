"""Discrete, categorical and fixed variables: their values, as read and as shown."""

import pickle
from collections import Counter
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_nested import Choice, NestedOptimizer, Variable, minimize
from botorch_nested.study.space import Space

RESINS = ["epoxy", "bmi", "peek"]
BOUNDS = {
    "t": Variable(20, 80, step=2.5),
    "resin": Choice(RESINS),
    "plies": Choice([4, 8, 12, 24]),
    "g": (9.8, 9.8),
}


@given(st.integers(-500, 500), st.integers(1, 300), st.integers(1, 40))
def test_steps_are_the_decimals_that_a_person_would_write(start, stride, count):
    exact = [float(Fraction(start + k * stride, 100)) for k in range(count + 1)]
    space = Space([Variable(exact[0], exact[-1], step=stride / 100)])
    U = (np.arange(4 * len(exact))[:, None] + 0.5) / (4 * len(exact))
    assert Counter(space.from_unit(U)[:, 0].tolist()) == dict.fromkeys(exact, 4)


@given(st.lists(st.integers(-50, 10**6), min_size=2, max_size=8, unique=True))
def test_listed_numbers_survive_the_unit_cube(values):
    space, X = Space([Choice(values)]), np.sort(values)[:, None] * 1.0
    U = space.to_unit(X)
    assert (space.from_unit(U) == X).all() and (np.diff([0, *U[:, 0], 1]) > 0).all()


def test_numbers_that_span_decades_are_evenly_spaced():
    U = Space([Choice([1, 10, 100, 1000])]).unit_levels(0)
    assert U == pytest.approx([1 / 8, 3 / 8, 5 / 8, 7 / 8])


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Variable(0, 1, step=0.3), "high bound 0.9 or 1.2"),
        (lambda: Variable(0, 1, step=0), "positive number"),
        (lambda: Variable(0, 3, step=1.5, integer=True), "positive whole"),
        (lambda: Choice([]), "at least one"),
        (lambda: Choice(["auto", 1]), "all text or all finite"),
        (lambda: Choice([1, np.nan]), "all text or all finite"),
        (lambda: Choice(["a", "a"]), "twice"),
        (lambda: Choice("abc"), "takes a list"),
        (lambda: Choice({"a", "b"}), "takes a list"),
        (lambda: ["epoxy", "bmi"], "Write Choice"),
        (lambda: (2, 2), "Every variable is fixed"),
    ],
)
def test_a_bad_variable_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        NestedOptimizer({"v": make()})


def test_the_design_tries_every_category_and_favours_none():
    first = Counter()
    for seed in range(45):
        X = NestedOptimizer(BOUNDS, seed=seed).ask(5).numpy()
        assert set(X[:, 1]) == {0, 1, 2} and (X[:, 3] == 9.8).all()
        assert set(X[:, 2]) <= {4, 8, 12, 24} and not (X[:, 0] % 2.5).any()
        first[X[0, 1]] += 1
    # Three deviations of a binomial count.
    assert all(abs(count - 15) <= 9 for count in first.values())


@pytest.mark.parametrize(
    "X",
    [
        [22.5, "peek", 8, 9.8],
        [[22.5, 2, 8, 9.8]],
        np.array([[22.5, 2, 8, 9.8]], np.float32),
        {"resin": "peek", "t": 22.5, "plies": 8, "g": 9.8},
        [{"resin": "peek", "t": 22.5, "plies": 8, "g": 9.8}],
        pd.DataFrame(
            {"g": 9.8, "t": 22.5, "resin": pd.Categorical(["peek"]), "plies": 8}
        ),
    ],
)
def test_a_category_is_told_by_name_or_position_and_shown_by_name(X, tmp_path):
    NestedOptimizer(BOUNDS, path=tmp_path / "study.json").tell(X, [1.0], [2.0])
    result = pickle.loads(
        pickle.dumps(NestedOptimizer.open(tmp_path / "study.json").result())
    )
    assert result.x.tolist() == [22.5, 2, 8, 9.8]
    assert repr(result.params) == "{'t': 22.5, 'resin': 'peek', 'plies': 8, 'g': 9.8}"
    assert result.to_dataframe()["resin"].tolist() == ["peek"]
    assert "resin = peek" in repr(result)


def test_a_lone_choice_takes_a_flat_list_of_categories():
    optimizer = NestedOptimizer({"resin": Choice(RESINS)})
    optimizer.tell(["peek", "epoxy"], [1, 2], [3, 4])
    assert [run.x for run in optimizer.runs] == [(2,), (0,)]


@pytest.mark.parametrize("resin, message", [("PEEK", "Use one of"), (3, "cannot take")])
def test_an_unknown_category_is_refused(resin, message):
    with pytest.raises(ValueError, match=message):
        NestedOptimizer(BOUNDS).tell([20, resin, 4, 9.8], [1], [1])


def test_a_run_between_two_values_is_kept_but_is_not_the_best():
    optimizer = NestedOptimizer(BOUNDS)
    with pytest.warns(UserWarning, match="t = 21.0.* cannot be the best"):
        optimizer.tell([[21, 0, 4, 9.8], [20, 0, 4, 9.8]], [1, 2], [1, 2])
    assert optimizer.result().fun == 2 and len(optimizer.runs) == 2


def test_a_warm_start_follows_the_categories_and_not_their_positions():
    def run(resins, **options):
        bounds = BOUNDS | {"resin": Choice(resins)}
        return minimize(np.sin, lambda h, _: h[0], bounds, 2, progress=False, **options)

    first = run(RESINS, initial=[[20, "peek", 4, 9.8], [25, "epoxy", 8, 9.8]])
    second = run(RESINS[::-1], initial=first)
    assert second.to_dataframe()["resin"].tolist() == ["peek", "epoxy"]
    assert second.X[:, 1].tolist() == [0, 2]
