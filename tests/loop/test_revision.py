"""Revising a study: it goes on with other bounds or input constraints."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from botorch_nested import Cheap, Choice, NestedOptimizer, Variable, minimize

SQUARE = {"a": (0, 1), "b": (0, 1)}
RESINS = {"a": (0, 1), "resin": Choice(["epoxy", "bmi", "peek"])}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.json"


def run(path, bounds, budget, **options):
    """The optimum is at (1.2, 0.4)."""
    outer = Cheap(lambda h, _: (h[0] - 1.2) ** 2 + (h[1] - 0.4) ** 2)
    return minimize(
        np.copy, outer, bounds, budget, path=path, progress=False, **options
    )


@pytest.mark.parametrize(
    "change, options, best",
    [
        ({"a": (0, 2)}, {}, [1.2, 0.4]),
        ({"a": (0, 0.1)}, {}, [0.1, 0.4]),
        ({"b": (0.9, 0.9)}, {}, [1, 0.9]),
        ({"b": Variable(0, 1, step=0.25)}, {}, [1, 0.5]),
        ({}, {"constraints": "a + b == 1"}, [0.9, 0.1]),
    ],
)
def test_it_goes_on_to_the_new_optimum_only_when_asked(path, change, options, best):
    before, content = run(path, SQUARE, 6), path.read_bytes()
    with pytest.raises(
        ValueError, match="other (bounds|input constraints).* revise=True"
    ):
        run(path, SQUARE | change, 10, **options)
    assert path.read_bytes() == content
    after = run(path, SQUARE | change, 10, revise=True, **options)
    assert after.runs[:6] == before.runs
    assert after.x == pytest.approx(best, abs=1e-3)
    assert run(path, SQUARE | change, 10).runs == after.runs


def test_input_constraints_are_not_dropped_in_silence(path):
    NestedOptimizer(SQUARE, constraints="a <= b", path=path)
    with pytest.raises(ValueError, match="other input constraints"):
        NestedOptimizer(SQUARE, constraints=["gap <= 1"], path=path)
    NestedOptimizer.open(path, constraints=[], revise=True).tell([1, 0], [0], [0])
    assert NestedOptimizer.open(path).result().x.tolist() == [1, 0]


def test_runs_keep_their_categories_when_these_move_go_and_return(path):
    optimizer = NestedOptimizer(RESINS, path=path, n_init=3)
    told = ["epoxy", "bmi", "peek"]
    optimizer.tell({"a": [0.2, 0.5, 0.8], "resin": told}, [1, 2, 3], [2, 1, 3])
    optimizer.add_stage_runs("inner", [[0.9, 1]], [[2.5]])
    bounds = RESINS | {"resin": Choice(["peek", "pa", "epoxy"])}
    NestedOptimizer(bounds, path=path, revise=True)
    with pytest.raises(ValueError, match="other bounds"):
        optimizer.ask()
    optimizer = NestedOptimizer(bounds, path=path)
    assert optimizer.to_dataframe()["resin"].tolist() == told
    assert optimizer.result().params == {"a": 0.2, "resin": "epoxy"}
    optimizer.forget(X := optimizer.ask(2))
    assert X[:, 1].max() <= 2
    optimizer = NestedOptimizer(RESINS, path=path, revise=True)
    assert optimizer.result().params == {"a": 0.5, "resin": "bmi"}
    assert optimizer._study.stage_runs[0].inputs == (0.9, 1)


@pytest.mark.parametrize(
    "constraint", ["a + b <= 1", NonlinearConstraint(np.sum, 0, 1)]
)
def test_a_pending_run_that_is_no_longer_allowed_is_not_started(path, constraint):
    optimizer = NestedOptimizer(
        SQUARE, path=path, constraints=NonlinearConstraint(np.sum, 0, 2)
    )
    optimizer.add_pending([[0.9, 0.9], [0.1, 0.1]])
    options = {"constraints": constraint, "revise": True, "progress": False}
    result = minimize(np.copy, lambda h, _: h[0], SQUARE, 2, path=path, **options)
    assert [run.status for run in result.runs] == ["paused", "done"]


def test_patience_counts_from_a_revision(path):
    optimizer = NestedOptimizer(SQUARE, path=path, n_init=1, patience=1)
    optimizer.tell(optimizer.ask(2), [1, 2], [1, 2])
    assert optimizer.stopped_by == "patience"
    assert NestedOptimizer.open(path, revise=True).stopped_by == "patience"
    assert (
        NestedOptimizer(SQUARE | {"a": (0, 2)}, path=path, revise=True).stopped_by
        is None
    )


def test_a_released_study_can_be_revised(path):
    shutil.copy(Path(__file__).parents[1] / "released/0.1/plain.json", path)
    runs = NestedOptimizer.open(path).runs
    optimizer = NestedOptimizer.open(path, constraints="a + b <= 0.5", revise=True)
    assert optimizer.runs == runs and optimizer.ask()[0, :2].sum() <= 0.5


@pytest.mark.parametrize(
    "change, options, message",
    [
        ({"b": (0, 1)}, {}, "other stages"),
        ({"resin": (0, 2)}, {}, "between categories and numbers"),
        ({"a": Variable(0.1, 1, log=True)}, {}, "a run has it at 0"),
        ({"resin": Choice(["bmi", "peek"], ordered=True)}, {}, "place in the order"),
        ({}, {"constraints": "a >= 2"}, "No point was found"),
        ({}, {"maximize": True}, "maximize"),
        ({}, {"path": None}, "needs the path"),
    ],
)
def test_what_cannot_be_revised_leaves_the_file_alone(path, change, options, message):
    NestedOptimizer(RESINS, path=path).tell([0, "epoxy"], [1], [1])
    content = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        NestedOptimizer(RESINS | change, **{"path": path, "revise": True} | options)
    assert path.read_bytes() == content
