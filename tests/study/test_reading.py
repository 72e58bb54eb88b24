from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_nested import NestedOptimizer, UnreadableOutputError, minimize
from botorch_nested.study.tables import as_array

BOUNDS = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}
OUTPUTS = ["gap", "mass", "tilt"]
QUIET = {"n_init": 6, "progress": False}


def record(frame):
    return namedtuple("Row", frame.columns)


# Each turns a DataFrame into another container with the same names and numbers.
TABLES = {
    "frame": lambda frame: frame,
    "nullable frame": lambda frame: frame.astype("Float64"),
    "dict of lists": lambda frame: frame.to_dict("list"),
    "dict of series": lambda frame: dict(frame.items()),
    "dict of tensors": lambda f: {
        k: torch.tensor(v.tolist(), dtype=float) for k, v in f.items()
    },
    "dict of masked": lambda f: {
        k: np.ma.array(v.fillna(-9), mask=v.isna()) for k, v in f.items()
    },
    "dicts": lambda frame: frame.to_dict("records"),
    "dicts with None": lambda f: (
        f.astype(object).where(f.notna(), None).to_dict("records")
    ),
    "series": lambda frame: [row for _, row in frame.iterrows()],
    "named tuples": lambda frame: [record(frame)(*row) for row in frame.values],
    "structured array": lambda frame: frame.to_records(index=False),
}
ROWS = {
    "series": lambda frame: frame.iloc[0],
    "dict": lambda frame: frame.iloc[0].to_dict(),
    "named tuple": lambda frame: record(frame)(*frame.iloc[0]),
    "record": lambda frame: frame.to_records(index=False)[0],
    "frame": lambda frame: frame,
}


@st.composite
def batches(draw):
    """Return X, H and Y as plain tables, and X and H as a user might hold them."""
    n = draw(st.integers(1, 4))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    X, H = rng.random((n, 3)), rng.normal(size=(n, 3))
    H.flat[draw(st.lists(st.integers(0, 3 * n - 1), max_size=2))] = np.nan
    kinds = [*TABLES.values(), *(ROWS.values() if n == 1 else ())]
    held = [
        draw(st.sampled_from(kinds))(
            pd.DataFrame(table, columns=names)[draw(st.permutations(names))]
        )
        for table, names in ((X, list(BOUNDS)), (H, OUTPUTS))
    ]
    return X, H, rng.normal(size=n), *held


@settings(max_examples=150, deadline=None)
@given(batches())
def test_any_container_in_any_order_is_read_by_name(batch):
    X, H, Y, held_X, held_H = batch
    optimizer = NestedOptimizer(BOUNDS)
    optimizer.tell([0.5] * 3, dict.fromkeys(OUTPUTS, 1.0), 0.0)
    optimizer.tell(held_X, held_H, Y)
    whole, result = ~np.isnan(H).any(-1), optimizer.result()
    np.testing.assert_array_equal(result.X[1:], X)
    np.testing.assert_array_equal(result.H[1:], np.where(whole[:, None], H, np.nan))
    assert [run.status == "done" for run in result.runs[1:]] == whole.tolist()


@settings(max_examples=25, deadline=None)
@given(st.data())
def test_any_return_in_any_order_reaches_the_child_by_name(data):
    def inner(x):
        frame = pd.DataFrame([x * [1, 10, 100]], columns=OUTPUTS)
        shuffled = frame[data.draw(st.permutations(OUTPUTS))]
        return data.draw(st.sampled_from(list(ROWS.values())))(shuffled)

    result = minimize(inner, lambda h, _: h["mass"] - h["gap"], BOUNDS, 3, **QUIET)
    assert torch.equal(result.Y[:, 0], 10 * result.X[:, 1] - result.X[:, 0])


@pytest.mark.parametrize(
    "values",
    [
        [1, None],
        [1, pd.NA],
        [1, np.ma.masked],
        np.ma.masked_equal([1, -9999], -9999),
        np.array([1, None]),
        pd.array([1, None], dtype="Int64"),
        torch.tensor([1, torch.nan], dtype=torch.bfloat16),
    ],
)
def test_every_way_to_say_missing_is_nan(values):
    np.testing.assert_array_equal(as_array("H", values), [1, np.nan])


@pytest.mark.parametrize(
    "values", [{1, 2}, [1j], np.array([3], "timedelta64[ms]"), [[1], [1, 2]], 10**400]
)
def test_what_is_no_real_number_is_refused(values):
    with pytest.raises(ValueError, match="H must be real numbers"):
        as_array("H", values)


def test_a_masked_result_fails_its_run():
    result = minimize(
        lambda x: x,
        lambda h, _: h[0] if h[0] > 0.5 else np.ma.masked,
        BOUNDS,
        6,
        **QUIET,
    )
    assert torch.equal(result.Y[:, 0].isnan(), result.X[:, 0] <= 0.5)
    assert result.Y.isnan().sum() == 3


def test_a_blank_stands_for_a_whole_row():
    optimizer = NestedOptimizer([(0, 1)])
    optimizer.tell([0.1, 0.2, 0.3], [None, [1, 2], np.nan], [None, 3, None])
    assert [run.status for run in optimizer.runs] == ["failed", "done", "failed"]


def test_rows_are_matched_by_their_labels_or_refused():
    X = pd.DataFrame({"a": [0.1, 0.2]}, index=["first", "second"])
    optimizer = NestedOptimizer({"a": (0, 1)})
    optimizer.tell(X, 10 * X["a"], pd.Series({"second": 4, "first": 3}))
    assert optimizer.result().Y[:, 0].tolist() == [3, 4]
    with pytest.raises(ValueError, match="same row labels in different orders"):
        optimizer.tell(X.reset_index(), [1, 2], pd.Series({1: 4, 0: 3}))


def test_labels_that_name_no_variable_draw_a_warning():
    with pytest.warns(UserWarning, match="read in this order"):
        NestedOptimizer(BOUNDS).add_pending(pd.Series(0.5, list("ABC")))


@pytest.mark.parametrize(
    "H, message",
    [
        ({"gap": 1}, r"earlier runs have \['gap', 'curve'\]"),
        ({"gap": 1, "curve": [1, 2, 3]}, r"'curve' the shape \(3,\)"),
        ({"gap": 1, "curve": "flat"}, r"H\['curve'\] must be real numbers"),
    ],
)
def test_other_names_or_shapes_are_refused(H, message):
    optimizer = NestedOptimizer([(0, 1)])
    optimizer.tell(0.1, {"gap": 1, "curve": [2, 3]}, 4)
    with pytest.raises(ValueError, match=message):
        optimizer.tell(0.2, H, 5)


def test_a_stage_run_is_read_by_name():
    optimizer = NestedOptimizer(BOUNDS, ["a", "b"])
    optimizer.tell([0.5] * 3, {"gap": 1, "mass": 2}, 3)
    optimizer.add_stage_runs(
        "outer", {"c": [0.1, 0.2], "mass": [5, 6], "gap": [7, 8]}, [1, 2]
    )
    optimizer.add_stage_runs(
        "inner", pd.Series({"b": 0.9, "a": 0.3}), {"mass": 4, "gap": 3}
    )
    assert [run[1:] for run in optimizer._study.stage_runs] == [
        ((7, 5, 0.1), (1,)),
        ((8, 6, 0.2), (2,)),
        ((0.3, 0.9), (3, 4)),
    ]


def test_an_unreadable_return_stops_at_once_and_is_kept(tmp_path):
    path, calls = tmp_path / "study.json", []

    def inner(x):
        calls.append(x)
        return x

    returned = {"stress": 3.5, "note": "converged"}
    with pytest.raises(UnreadableOutputError, match="'note'") as stop:
        minimize(inner, lambda h, _: returned, BOUNDS, 6, path=path, **QUIET)
    assert stop.value.returned == returned == pd.read_pickle(f"{path}.run0.pickle")
    assert [run.status for run in NestedOptimizer.open(path).runs] == ["pending"]
    result = minimize(inner, lambda h, _: h[0], BOUNDS, 6, path=path, **QUIET)
    assert [run.status for run in result.runs] == ["done"] * 6 and len(calls) == 6
