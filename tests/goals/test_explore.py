"""`explore`, and the emulator that it gives."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_nested import Cheap, Choice, Emulator, NestedOptimizer, explore, minimize
from botorch_nested.cli import main
from botorch_nested.strategy.emulation import Emulation

BOUNDS = {"a": (0, 2), "resin": Choice(["epoxy", "peek"]), "b": (1, 3)}
POINTS = pd.DataFrame(
    {"b": [1.2, 2.7], "a": [0.4, 1.7], "resin": ["peek", "epoxy"]}, ["p", "q"]
)


def inner(x):
    return {"gap": np.sin(2 * x[0]) + 0.5 * x[1], "curve": x[0] * np.arange(1, 3)}


def outer(h, x):
    return {"stress": np.exp(h["gap"]) * x[0]}


def run(last=outer, budget=22, **options):
    return explore(
        inner, last, BOUNDS, budget, ["a", "resin"], progress=False, **options
    )


def truth(points):
    is_peek = points["resin"] == "peek"
    return np.exp(np.sin(2 * points["a"]) + 0.5 * is_peek) * points["b"]


def test_an_emulator_is_saved_and_called_by_name(tmp_path):
    result = run(budget=40, accuracy=0.03)
    assert result.stopped_by == "accuracy" and result.emulator.error <= 0.03
    median, low, high = result.emulator(POINTS)
    assert list(median) == ["gap", "curve[0]", "curve[1]", "stress"]
    pd.testing.assert_series_equal(
        median["stress"], truth(POINTS), rtol=0.03, check_names=False
    )
    assert (low["stress"] < truth(POINTS)).all() and (
        truth(POINTS) < high["stress"]
    ).all()
    result.emulator.save(path := tmp_path / "emulator.json")
    for other in Emulator.load(path), pickle.loads(pickle.dumps(result)).emulator:
        pd.testing.assert_frame_equal(other(POINTS).high, high)
    with pytest.warns(UserWarning, match=r"Rows \[0\] are outside"):
        result.emulator({"a": 2.5, "b": 1, "resin": "peek"})
    with pytest.raises(FileExistsError):
        run(budget=3, seed=1).emulator.save(path)
    result.report(page := tmp_path / "report.html")
    assert "cross-validated error is" in page.read_text("utf-8")


def test_a_cheap_stage_is_passed_again_or_else_learned(tmp_path):
    result = run(Cheap(outer), 14, path=(path := tmp_path / "s.json"))
    assert result.X[:, 2].std() > 0.3  # Its own variable was not optimised.
    exact = Emulator.load(path, outer=Cheap(outer))(POINTS).median
    pd.testing.assert_frame_equal(exact, result.emulator(POINTS).median)
    with pytest.warns(UserWarning, match="is learned"):
        learned = Emulator.load(path)(POINTS).median
    np.testing.assert_allclose(learned["stress"], truth(POINTS), rtol=0.2)
    arguments = inner, Cheap(outer), BOUNDS, 20, ["a", "resin"]
    best = minimize(*arguments, path=path, progress=False)
    assert best.fun == pytest.approx(np.exp(np.sin(4)), rel=1e-3)


@pytest.mark.parametrize("rough", ["inner", "outer"])
def test_costs_are_spent_on_the_stage_that_errs(rough):
    calls = {"inner": 0, "outer": 0}

    def stage(name, x):
        calls[name] += 1
        return np.sin(25 * x[0]) if name == rough else x[0]

    result = explore(
        lambda x: stage("inner", x),
        lambda h, x: h[0] + stage("outer", x),
        [(0, 1)] * 2,
        30,
        [0],
        costs={"inner": 1, "outer": 1},
        progress=False,
    )
    assert calls[rough] >= 18 and sum(calls.values()) == result.spent <= 30


def test_the_expected_reduction_is_that_of_conditioning():
    optimizer = NestedOptimizer(
        [(0, 1)] * 2, goal="explore", transform=None, outer=Cheap(lambda h, _: h[0])
    )
    X, references = np.random.default_rng(0).random((2, 8, 2))
    optimizer.tell(X, np.sin(5 * X).sum(-1, keepdims=True))

    def variances(emulation):
        return np.square(emulation.linearised(references, lambda y: y["outer"])[1]).sum(
            -1
        )

    before = variances(emulation := optimizer._goal().emulation)
    expected = emulation.variance_reductions(np.array([[0.5, 0.5]]), references, before)
    optimizer.add_pending([[0.5, 0.5]])
    after = variances(Emulation(optimizer._goal().surrogate, believes=True))
    assert expected.sum() == pytest.approx((before - after).sum(), rel=1e-3)


def test_failures_are_avoided_and_pending_points_differ():
    optimizer = NestedOptimizer([(0, 1)] * 2, goal="explore")
    for _ in range(8):
        X = optimizer.ask(3)
        assert torch.pdist(X).min() > 0.02
        Y = X.sin().sum(-1).where(X[:, 0] < 0.7, torch.nan)
        optimizer.tell(X, X.sin(), Y)
    assert sum(run.status == "failed" for run in optimizer.runs[6:]) <= 3


def test_a_config_is_explored_and_predicts_a_table(tmp_path, capsys):
    (file := tmp_path / "study.toml").write_text("""
        goal = "explore"
        budget = 7
        variables.a = [0, 1]
        formulas = { twice = "2 * y" }
        [stages.s]
        inputs = ["a"]
        command = ["{{python}}", "-S", "-c", "print('y =', {{a}} ** 2)"]
        outputs = ["y"]""")
    assert main(["run", str(file)]) == 0
    assert "cross-validated error" in capsys.readouterr().out
    (points := tmp_path / "points.csv").write_text("name;a\nx;0,5\ny;0,25\n")
    assert main(["predict", str(file), str(points)]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(table)[:4] == ["a", "y", "y low", "y high"]
    np.testing.assert_allclose(table["twice"], [0.5, 0.125], atol=1e-3)


@pytest.mark.parametrize(
    "options", [{"target": 1}, {"constraints": "gap <= 1"}, {"acquisition": "lcb"}]
)
def test_options_of_other_goals_are_refused(options):
    with pytest.raises(ValueError, match="goal 'explore'"):
        run(**options)
