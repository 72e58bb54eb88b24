"""A new goal, policy or option is one definition and one registration."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import PAIRS, inner, outer

from botorch_nested import Cheap, NestedOptimizer, minimize
from botorch_nested.cli import main
from botorch_nested.numerics.gaussian import log_cdf, safe_sqrt
from botorch_nested.options import OptimizerOptions, RunOptions, declared
from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.goals import GOALS, Goal
from botorch_nested.strategy.policies import POLICIES

SET_POINT = 0.7


class SetPoint(Goal):
    """Finds a point at which the objective has a given value."""

    warps_objectives = False

    def loss_of(self, objectives):
        return np.abs(objectives - SET_POINT)

    def acquisition(self, surrogate):
        return CloserThan(surrogate, self.losses[self.incumbent, 0])


class CloserThan(Acquisition):
    def __init__(self, surrogate, distance):
        super().__init__(surrogate)
        self.distance = distance
        self.scalarize = lambda values: np.abs(values[..., 0] - SET_POINT)

    def log_utility(self, mixture):
        room = self.distance - (mixture.means - SET_POINT).abs()
        deviation = safe_sqrt(mixture.variances) + self.distance
        return log_cdf(room / deviation)


class Coverage(Goal):
    """Runs where the objective's variance is largest, with a progress of its own."""

    progress_name = "range of the objective"

    def acquisition(self, surrogate):
        acquisition = Acquisition(surrogate)
        acquisition.log_utility = lambda mixture: safe_sqrt(mixture.variances).log()
        return acquisition

    def progress(self, rows):
        values = self.data.objectives[rows, 0]
        return np.fmax.accumulate(values) - np.fmin.accumulate(values)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(GOALS, "set point", SetPoint)
    monkeypatch.setitem(GOALS, "coverage", Coverage)


def run(last=outer, budget=14, **options):
    return minimize(inner, last, PAIRS, budget, [0, 1], progress=False, **options)


@pytest.mark.parametrize("last", [outer, Cheap(outer)])
def test_a_new_goal_runs_through_minimize_its_file_and_the_report(
    last, tmp_path, capsys
):
    path, page = tmp_path / "study.json", tmp_path / "report.html"
    result = run(last, goal="set point", path=path)
    misses = (result.Y[:, 0] - SET_POINT).abs()
    assert result.fun == pytest.approx(SET_POINT, abs=2e-3)
    assert result.x.tolist() == result.X[misses.argmin()].tolist()
    assert torch.equal((result.best_so_far - SET_POINT).abs(), misses.cummin(0).values)
    result.report(page)
    assert f"Run {misses.argmin()}, with objective = 0." in page.read_text("utf-8")
    assert main(["status", str(path)]) == 0
    assert f"Run {misses.argmin()}, with" in capsys.readouterr().out


def test_the_report_shows_a_goals_own_measure_of_progress(tmp_path):
    run(budget=10, goal="coverage").report(tmp_path / "report.html")
    assert "range of the objective so far" in (tmp_path / "report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"goal": "best"}, "Unknown goal 'best'.*optimum"),
        ({"goal": "optimum", "objectives": 2}, "one objective, not 2"),
        ({"goal": "pareto"}, "several objectives"),
    ],
)
def test_a_goal_that_does_not_fit_is_refused_and_leaves_no_file(
    options, message, tmp_path
):
    with pytest.raises(ValueError, match=message):
        NestedOptimizer(PAIRS, path=tmp_path / "study.json", **options)
    assert not (tmp_path / "study.json").exists()


def test_a_new_policy_narrows_the_steps_that_it_takes():
    def lower_half(goal, tuning):
        if goal.can_guide and len(goal.data.runs) % 2:
            return replace(goal.step(tuning), box=np.array([[0.0] * 3, [0.2] * 3]))
        return None

    POLICIES.insert(1, lower_half)
    try:
        X = run(budget=10).X[4:]
    finally:
        POLICIES.remove(lower_half)
    assert (X[1::2] <= 0.2).all() and (X[::2] > 0.2).any(-1).all()


def test_every_option_shows_in_the_signature_and_the_help():
    for function, groups in [
        (NestedOptimizer, [OptimizerOptions]),
        (minimize, [RunOptions, OptimizerOptions]),
    ]:
        for name in declared(*groups):
            assert name in inspect.signature(function).parameters
            assert f"    {name}: " in function.__doc__


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match="no option 'worker'. Did you mean 'workers'"):
        run(worker=2)
