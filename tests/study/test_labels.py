"""Series, DataFrames and named tuples serve programs that read them either way."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_nested import Cheap, Constraint, NestedOptimizer, minimize

Pair = namedtuple("Pair", "u v")
BOUNDS = {"a": (0, 1), "b": (0, 1)}
NOTES = ["status", "origin", "reason"]
POINTS = [[0.1, 0.5], [0.9, 0.5], [0.6, 0.5], [0.4, 0.5]]


def study(inner, outer=lambda h, x: h[0] + x[0], budget=4, **options):
    options = {"n_init": 4, "initial": POINTS, "progress": False} | options
    return minimize(inner, outer, BOUNDS, budget, ["a"], **options)


def largest(x):
    return pd.Series({"p": x[0], "q": 1 - x[0], "r": 0.3}).nlargest(2)


def labels_vary():
    return pytest.warns(UserWarning, match="labels of stage 'inner' vary")


@pytest.mark.parametrize(
    "container",
    [Pair._make, lambda h: pd.Series(h, ["u", "v"])],
    ids=["tuple", "series"],
)
def test_the_table_has_labelled_outputs_by_name_and_by_position(container):
    frame = study(lambda x: container([x[0], 2 * x[0]])).to_dataframe()
    assert list(frame) == ["a", "b", "u", "v", "outer", *NOTES, "inner[0]", "inner[1]"]
    assert frame["inner[1]"].tolist() == frame["v"].tolist() == [0.2, 1.8, 1.2, 0.8]


def test_a_lone_labelled_output_also_goes_by_its_stage():
    frame = study(lambda x: x, lambda h, _: pd.Series({"loss": h[0]})).to_dataframe()
    assert frame["outer"].tolist() == frame["loss"].tolist() == [0.1, 0.9, 0.6, 0.4]


def test_a_study_with_a_mapping_has_each_column_once():
    frame = study(lambda x: Pair(x[0], 1), lambda h, _: {"loss": h[0]}).to_dataframe()
    assert list(frame) == ["a", "b", "u", "v", "loss", *NOTES]


def test_labels_that_vary_give_the_study_that_plain_numbers_give(tmp_path):
    path = tmp_path / "study.json"
    with labels_vary() as warned:
        first = study(largest, path=path)
    assert len(warned) == 1
    assert first.H.tolist() == [[0.9, 0.3], [0.9, 0.3], [0.6, 0.4], [0.6, 0.4]]
    plain = study(lambda x: largest(x).to_numpy(), budget=5)
    assert study(largest, budget=5, path=path).runs == plain.runs
    reopened = NestedOptimizer.open(path)
    reopened.tell([0.2, 0.2], pd.Series({"r": 7, "q": 8}), 0)
    assert reopened.runs[-1].outputs["inner"] == (7, 8)


def test_a_child_never_gets_another_output_for_a_label():
    with labels_vary():
        result = study(largest, lambda h, _: h["q"])
    assert [run.status for run in result.runs] == ["done", "failed", "done", "done"]
    assert result.Y[[0, 2, 3], 0].tolist() == [0.9, 0.4, 0.6]


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": [Constraint("inner", "q", high=2)]},
        {"constraints": ["q <= 2"]},
        {"outer": Cheap(lambda h, _: h["q"])},
    ],
)
def test_other_labels_are_refused_where_names_are_needed(options):
    optimizer = NestedOptimizer(BOUNDS, **options)
    optimizer.tell(POINTS[0], largest([0.1]))
    with pytest.raises(ValueError, match="earlier runs have"):
        optimizer.tell(POINTS[1], largest([0.9]))
    with pytest.raises(ValueError, match="other labels in some runs"):
        optimizer.tell(POINTS[2:], [largest([0.1]), largest([0.9])])
    assert len(optimizer.runs) == 1


@pytest.mark.parametrize("H", [{"p": 1, "q": 2}, pd.Series(1, ["p", "q", "r"])])
def test_a_mapping_with_other_names_and_a_longer_series_are_refused(H):
    optimizer = NestedOptimizer(BOUNDS)
    optimizer.tell(POINTS[0], Pair(1, 2), 0)
    with pytest.raises(ValueError, match=r"earlier runs have \['u', 'v'\]"):
        optimizer.tell(POINTS[1], H, 0)


def test_the_labels_of_a_failed_run_change_nothing():
    optimizer = NestedOptimizer(BOUNDS)
    rows = Pair(1, 2), pd.Series({"p": 1, "q": np.nan}), pd.Series({"v": 4, "u": 3})
    for x, h in zip(POINTS, rows, strict=False):
        optimizer.tell(x, h, 0)
    assert [run.status for run in optimizer.runs] == ["done", "failed", "done"]
    assert optimizer.runs[-1].outputs["inner"] == (3, 4)


def test_earlier_runs_may_have_other_headings_than_the_simulator():
    earlier = [[0.5, 0.5]], pd.DataFrame({"Gap": [0.5], "Mass": [1]}), [1]
    with labels_vary():
        result = study(lambda x: Pair(x[0], 2 * x[0]), initial=earlier)
    assert torch.equal(result.H, result.X[:, :1] * torch.tensor([1, 2]))


def test_told_rows_whose_labels_vary_are_read_by_position():
    optimizer = NestedOptimizer(BOUNDS)
    with labels_vary():
        optimizer.tell(POINTS, [largest(x) for x in POINTS], range(4))
    assert optimizer.result().H[:, 0].tolist() == [0.9, 0.9, 0.6, 0.6]


def test_the_fields_of_a_named_tuple_may_be_runs():
    optimizer = NestedOptimizer(BOUNDS)
    optimizer.tell(POINTS[:2], Pair([1, 2, 3], [4, 5, 6]), Pair(7, 8))
    outputs = [dict(run.outputs) for run in optimizer.runs]
    assert outputs == [
        {"inner": (1, 2, 3), "outer": (7,)},
        {"inner": (4, 5, 6), "outer": (8,)},
    ]


def test_a_stage_run_may_have_other_headings():
    optimizer = NestedOptimizer(BOUNDS, ["a"])
    optimizer.tell(POINTS[0], Pair(1, 2), 3)
    with pytest.warns(UserWarning, match="read from it by position"):
        optimizer.add_stage_runs("outer", pd.Series({"h0": 4, "h1": 5, "b": 0.5}), 6)
    assert optimizer._study.stage_runs == [("outer", (4, 5, 0.5), (6,))]


def test_a_column_named_after_its_stage_leaves_the_child_an_array():
    optimizer = NestedOptimizer(BOUNDS)
    optimizer.tell(POINTS[0], pd.DataFrame({"inner": [1]}), 2)
    optimizer.tell(POINTS[1], {"inner": [3]}, 4)
    h = optimizer.tell_stage(optimizer.ask_stage(), 5).h
    assert h[0] == h["inner"] == 5


def test_a_point_with_only_some_of_the_names_is_read_in_order():
    optimizer = NestedOptimizer(BOUNDS)
    with pytest.warns(UserWarning, match="read in this order"):
        optimizer.add_pending(pd.Series({"a": 0.1, "B": 0.2}))
    assert optimizer.pending.tolist() == [[0.1, 0.2]]
