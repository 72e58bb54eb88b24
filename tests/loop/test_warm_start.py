import numpy as np
import pandas as pd
import pytest
import torch

from botorch_nested import Cheap, minimize

BOUNDS = {"a": (0, 1), "b": (0, 1)}
POINTS = [[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]]
FRAME = pd.DataFrame(POINTS, columns=["a", "b"])


def inner(x):
    if x[0] > 0.8:
        raise RuntimeError("diverged")
    return {"gap": x[0]}


def run(initial, bounds=BOUNDS, outer=lambda h, x: h["gap"] - x[0], **options):
    options |= {"initial": initial, "n_init": 5, "progress": False}
    return minimize(inner, outer, bounds, 5, ["a"], **options)


@pytest.mark.parametrize(
    "points",
    [
        POINTS,
        np.array(POINTS),
        FRAME[["b", "a"]],
        FRAME.to_dict("records"),
        FRAME.to_dict("list"),
    ],
)
def test_points_alone_are_run_first_and_only_once(points, tmp_path):
    first, again = (run(points, path=tmp_path / "study.json") for _ in range(2))
    assert first.X[:3].tolist() == POINTS and first.runs == again.runs
    assert first.Y[:3, 0].tolist() == pytest.approx([-0.1] * 3)


@pytest.mark.parametrize("pack", [tuple, list])
def test_three_tables_are_earlier_runs(pack):
    result = run(pack([FRAME, {"gap": [7, 8, 9]}, [-1, -2, -3]]))
    assert (result.fun, result.H[2].item(), len(result.X)) == (-3, 9, 5)


def test_a_cheap_objective_needs_no_y():
    result = run(
        (POINTS, {"gap": [-7, -8, -9]}), outer=Cheap(lambda h, x: h["gap"] + x[0])
    )
    assert result.fun == -9


def test_a_result_is_read_by_name_with_its_reasons():
    old = run(None)
    new = run(old, {"b": (0, 1), "a": (0, 1)})
    assert new.params == old.params and torch.equal(new.X.flip(-1), old.X)
    assert [r.reason for r in new.runs] == [r.reason for r in old.runs] != [""] * 5
    with pytest.raises(ValueError, match=r"has the variables \['a', 'b'\]"):
        run(old, {"a": (0, 1), "c": (0, 1)})


@pytest.mark.parametrize(
    "initial, message",
    [
        (tuple(POINTS), "could be 3 points or one run"),
        (FRAME.assign(stress=1), "beside the variables"),
        ([[0.5, 2]], "outside the bounds"),
        (POINTS * 2, "cannot pay for"),
    ],
)
def test_what_could_be_misread_is_refused(initial, message):
    with pytest.raises(ValueError, match=message):
        run(initial)
