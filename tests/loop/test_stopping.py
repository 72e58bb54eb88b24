"""A target, patience and a time limit, and the reason in the result."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_nested import NestedOptimizer, minimize
from botorch_nested.loop.state import base

LINE = [(0, 1)]
CONSTRAINED = {"constraints": "outer[1] <= 1"}
TWO, HASTY = {"objectives": 2}, {"patience": 1}


@pytest.fixture(autouse=True)
def no_model(monkeypatch):
    """When to stop does not depend on where the runs are."""
    monkeypatch.setattr("botorch_nested.strategy.goals.Goal.can_guide", False)


def scripted(values, budget=None, **options):
    """Run a study whose runs give these outputs in turn."""
    left, options = iter(values), {"n_init": 2, "progress": False} | options
    return minimize(
        np.copy, lambda *_: next(left), LINE, budget or len(values), **options
    )


@given(st.lists(st.integers(0, 9), min_size=3, max_size=12), st.integers(1, 4))
def test_patience_counts_the_runs_since_the_best_after_the_design(values, patience):
    ends = [
        n
        for n in range(2, len(values) + 1)
        if n - max(np.argmin(values[:n]) + 1, 2) >= patience
    ]
    result = scripted(values, patience=patience)
    expected = (ends[0], "patience") if ends else (len(values), "budget")
    assert (len(result.runs), result.stopped_by) == expected


@pytest.mark.parametrize(
    "values, options, runs, reason",
    [
        ([3, 2, 0, -1], {"target": 0}, 3, "target"),
        ([1, 2, 3, 4], {"target": 2.5, "maximize": True}, 3, "target"),
        ([3, 2, 1], {"target": 1}, 3, "target"),
        ([[0, 9], [1, 0], [0, 0], [0, 0]], {"target": 0} | CONSTRAINED, 3, "target"),
        ([[0, 5], [5, 0], [1, 1], [0, 0]], {"target": [1, 2]} | TWO, 3, "target"),
        ([[0, 5], [5, 0], [1, 1], [2, 2], [0, 0]], HASTY | TWO, 4, "patience"),
        ([[0, 9], [0, 8], [0, 7], [0, 8], [0, 0]], HASTY | CONSTRAINED, 4, "patience"),
        ([2, 1, 1 - 1e-9, np.nan, 0], {"patience": 2}, 4, "patience"),
        ([3, 2, 1], {"callback": lambda _: True}, 1, "callback"),
    ],
)  # fmt: skip
def test_it_stops_at_the_right_run_and_says_why(values, options, runs, reason):
    result = scripted(values, **options)
    assert (len(result.runs), result.stopped_by) == (runs, reason)
    assert result.message and result.message in repr(result)


@pytest.mark.parametrize("initial", [None, [[0.1], [0.2], [0.3], [0.4], [0.5]]])
def test_no_run_starts_after_the_time_limit_but_one_that_began_ends(
    initial, monkeypatch
):
    now = [0]
    monkeypatch.setattr(base, "time", SimpleNamespace(monotonic=lambda: now[0]))

    def slow(x):
        now[0] += 10
        return x

    options = {"max_seconds": 25, "initial": initial, "progress": False}
    result = minimize(slow, lambda h, _: h[0], LINE, 9, **options)
    assert [run.status for run in result.runs] == ["done"] * 3
    assert result.stopped_by == "max_seconds"


def test_a_file_keeps_its_target_until_that_is_switched_off(tmp_path):
    path = tmp_path / "study.json"
    assert len(scripted([3, 1, 0], target=1, path=path).runs) == 2
    assert len(scripted([0], budget=3, path=path).runs) == 2
    optimizer = NestedOptimizer.open(path)
    assert optimizer.stopped_by == optimizer.result().stopped_by == "target"
    assert optimizer.ask_stage() is None
    assert scripted([0], budget=3, path=path, target=False).stopped_by == "budget"


def test_a_late_ask_warns_and_imported_runs_do_not_count_for_patience():
    optimizer = NestedOptimizer(LINE, n_init=1, patience=1)
    optimizer.tell([0.1, 0.2, 0.3], [1, 2, 3], [1, 2, 3])
    assert optimizer.stopped_by is None
    optimizer.tell(optimizer.ask(), [0], [4])
    with pytest.warns(UserWarning, match="gained nothing.*patience=False"):
        assert len(optimizer.ask()) == 1


@pytest.mark.parametrize("noise, reason", [({"outer": 1.0}, None), (None, "target")])
def test_a_lucky_run_reaches_the_target_only_without_noise(noise, reason):
    optimizer = NestedOptimizer(LINE, noise=noise, target=3.5)
    x, y = np.linspace(0, 1, 21), 5 + np.resize([0.5, -0.5], 21)
    y[9] = 3
    optimizer.tell(x, x, y)
    assert optimizer.stopped_by == reason


@pytest.mark.parametrize(
    "options",
    [{"target": np.nan}, {"target": [1, 2]}, {"target": "low"}, {"patience": 0},
     {"patience": 2.5}, {"patience": True}, {"max_seconds": -1}],
)  # fmt: skip
def test_a_bad_stopping_rule_is_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} is .* or False"):
        NestedOptimizer(LINE, **options)
