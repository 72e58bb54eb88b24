import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_nested import (
    Cheap,
    Constraint,
    Misfit,
    NestedOptimizer,
    Stage,
    StudyFileError,
    UnreadableOutputError,
    minimize,
    minimize_network,
)
from botorch_nested.study.data import StudyData

BOUNDS = {"a": (0, 1), "b": (0, 1)}
QUIET = {"n_init": 6, "progress": False}


def inner(x):
    return {"gap": x[0], "field": x[0] * np.arange(6).reshape(2, 3)}


def outer(h, x):
    return {"stress": h["field"][1, 2] + x[0], "a": h["gap"]}


def test_names_reach_the_child_the_table_and_the_file(tmp_path):
    path = tmp_path / "study.json"
    minimize(inner, outer, BOUNDS, 4, ["a"], path=path, **QUIET)
    assert json.loads(path.read_text())["names"]["inner"]["names"] == ["gap", "field"]
    reopened = NestedOptimizer.open(path)
    result = pickle.loads(pickle.dumps(reopened.result()))
    frame = result.to_dataframe()
    fields = [f"field[{k}]" for k in range(6)]
    assert list(frame)[:-3] == ["a", "b", "gap", *fields, "stress", "outer.a"]
    assert frame["stress"].tolist() == (5 * frame["a"] + frame["b"]).tolist()
    assert torch.equal(
        result.named_outputs["inner"]["field"][:, 1, 0], 3 * result.X[:, 0]
    )
    reopened.tell([0.3, 0.3], frame[[*fields[::-1], "gap"]].iloc[0])
    assert reopened.runs[-1].outputs["inner"] == reopened.runs[0].outputs["inner"]
    path.write_text(path.read_text().replace("[2, 3]", "[2, 4]"))
    with pytest.raises(StudyFileError, match="names of stage 'inner'"):
        NestedOptimizer.open(path)


def test_a_table_of_earlier_runs_goes_with_a_simulator_that_returns_a_mapping():
    frame = minimize(inner, outer, BOUNDS, 2, ["a"], **QUIET).to_dataframe()
    initial = frame[["b", "a"]], frame.iloc[:, 2:9], frame[["stress", "outer.a"]].values
    result = minimize(inner, outer, BOUNDS, 4, ["a"], initial=initial, **QUIET)
    assert torch.equal(result.Y[:, 0], 5 * result.X[:, 0] + result.X[:, 1])


def test_a_series_still_reaches_the_child_as_an_array():
    def by_position(h, _):
        assert pickle.loads(pickle.dumps(h))["second"] == h[1]
        return h @ h + (2 * h).sum()

    result = minimize(
        lambda x: pd.Series(x, ["first", "second"]), by_position, BOUNDS, 2, **QUIET
    )
    torch.testing.assert_close(result.Y[:, 0], (result.X * (result.X + 2)).sum(-1))


def test_several_parents_are_merged_and_shared_names_take_their_stages():
    seen = []
    stages = [Stage(n, ["a"]) for n in "uvw"] + [Stage("f", ["b"], list("uvw"))]
    simulators = {
        "u": lambda x: {"mass": 1, "gap": 2},
        "v": lambda x: {"mass": 3},
        "w": lambda x: [4, 5],
        "f": lambda h, x: seen.append({k: v.tolist() for k, v in h.items()}) or 0,
    }
    minimize_network(simulators, stages, BOUNDS, 1, **QUIET)
    assert seen == [{"u.mass": 1, "gap": 2, "v.mass": 3, "w": [4, 5]}]


@pytest.mark.parametrize("key, factor", [("gap", 1), ("field", 5), ("field[2]", 2)])
def test_a_constraint_reads_an_output_by_name(key, factor, tmp_path):
    constraint, path = (
        Constraint("inner", key, high=factor / 2),
        tmp_path / "study.json",
    )
    minimize(
        inner, outer, BOUNDS, 6, ["a"], constraints=[constraint], path=path, **QUIET
    )
    reopened = NestedOptimizer.open(path)
    data = StudyData(reopened._settings, reopened._study)
    assert data.is_feasible.tolist() == (data.X[:, 0] <= 0.5).tolist()
    assert data.is_feasible.sum() == 3


def test_a_constraint_on_an_unknown_name_stops_after_one_run(tmp_path):
    options = {"constraints": [Constraint("inner", "mass", high=1)], **QUIET}
    with pytest.raises(ValueError, match=r"one of \['gap', 'field'\]"):
        minimize(inner, outer, BOUNDS, 6, ["a"], path=tmp_path / "s.json", **options)
    assert len(NestedOptimizer.open(tmp_path / "s.json").runs) == 1


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_cheap_stage_reads_and_returns_names(vectorized):
    def cost(h, x):
        return {"loss": (h["field"][..., 1, 2] - 2) ** 2 + x[..., 0], "b": x[..., 0]}

    constraint, cheap = Constraint("outer", "b", low=0.25), Cheap(cost, vectorized)
    result = minimize(inner, cheap, BOUNDS, 8, ["a"], constraints=[constraint], **QUIET)
    assert result.X[:, 1].tolist() == pytest.approx([0.25] * 8, abs=1e-3)
    assert result.x[0] == pytest.approx(0.4, abs=0.01)


def test_an_unreadable_cheap_result_keeps_the_simulation(tmp_path):
    options = {"path": tmp_path / "study.json", **QUIET}
    with pytest.raises(UnreadableOutputError, match="'outer'"):
        minimize(inner, Cheap(lambda h, _: "low"), [(0, 1)], 3, **options)
    result = minimize(pytest.fail, Cheap(lambda h, _: h["gap"]), [(0, 1)], 1, **options)
    assert result.fun == result.x[0]


def test_a_misfit_sees_the_outputs_flattened():
    result = minimize(inner, Misfit([1, 0, 1, 2, 3, 4, 5]), [(0, 1)], 2, **QUIET)
    assert result.fun == pytest.approx(56 * (1 - result.x[0]) ** 2)


def test_noise_follows_the_names():
    optimizer = NestedOptimizer([(0, 1)])
    optimizer.tell(
        0.1, {"gap": 1, "mass": 2}, 0, noise={"inner": {"mass": 4, "gap": 3}}
    )
    optimizer.tell(0.2, {"mass": 2, "gap": 1}, 0, noise={"inner": [4, 3]})
    assert [run.noise["inner"] for run in optimizer.runs] == [(3, 4), (3, 4)]


def test_the_names_of_a_run_that_partly_failed_give_way_to_those_of_a_whole_one():
    optimizer = NestedOptimizer([(0, 1)])
    optimizer.tell([[0.1]], {"margin": [2.0], "error": [np.nan]}, [np.nan])
    optimizer.tell([[0.2]], {"margin": [-1.0], "mass": [3.0], "gap": [4.0]}, [5.0])
    last = optimizer.result().to_dataframe().iloc[-1]
    assert last[["margin", "mass", "gap"]].tolist() == [-1, 3, 4]
