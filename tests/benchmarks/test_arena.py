from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize

from benchmarks.ablations import ABLATIONS
from benchmarks.arena import ours, trials
from benchmarks.arena.chain import Chain, Link, Measurements, least_squares
from benchmarks.arena.meter import BudgetSpent, Meter
from benchmarks.arena.problems import CHAINS
from botorch_nested import NestedOptimizer


def first(x):
    if x[0] > 0.8:
        raise ValueError("It diverged.")
    return [np.sin(3 * x[0]), x[0]]


THREE_STAGES = Chain(
    [
        Link(first, [(0, 1)]),
        Link(lambda h, x: h[0] * h[1] + x[0], [(-1, 1)]),
        Link(lambda h, _: (h[0] - 0.3) ** 2),
    ],
    minimum=0.0,
)
NOISY = Chain(
    [Link(lambda x: x, [(0, 1)], lambda _: 0.1), Link(lambda h, _: (h[0] - 0.3) ** 2)],
    minimum=0.0,
    declares_noise=True,
)
FIT = least_squares(
    Link(lambda x: [x[0], x[0] ** 2], [(0, 1)]),
    Measurements(np.array([0.5, 0.25]), 0.1),
    0.0,
)


def scores_of(method, chain, budget):
    meter = Meter(chain, budget, seed=0)
    trials.METHODS[method](meter, 0)
    assert meter.runs == len(meter.scores) == budget
    return np.array(meter.scores)


@pytest.mark.parametrize(
    "method", ["ours", "ours-cheap", "ours-without-h", "ours-4-workers"]
)
def test_our_variants_spend_the_budget_exactly_with_failures_and_with_noise(method):
    scores = scores_of(method, THREE_STAGES, 10)
    assert (scores[1:] <= scores[:-1]).all() and scores[-1] < 0.1
    assert scores_of(method, NOISY, 8)[-1] < 0.3**2


def test_a_misfit_is_scored_as_the_chains_own_sum_of_squares():
    assert scores_of("ours-misfit", FIT, 10)[-1] < 1e-2


@pytest.mark.parametrize("method", ABLATIONS)
def test_every_ablation_runs_on_a_chain(method):
    assert np.isfinite(scores_of(method, FIT, 6)).all()


def test_four_workers_are_kept_busy(monkeypatch):
    pending = []

    class Watched(NestedOptimizer):
        def tell(self, *arguments):
            pending.append(len(self.pending))
            super().tell(*arguments)

    monkeypatch.setattr(ours, "NestedOptimizer", Watched)
    scores_of("ours-4-workers", FIT, 16)
    assert pending == [4] * 13 + [3, 2, 1]


def test_noise_is_declared_only_where_the_problem_says_so():
    assert [stage.noise for stage in ours.stages_of(NOISY)] == ["learn", None]
    undeclared = replace(NOISY, declares_noise=False)
    assert [stage.noise for stage in ours.stages_of(undeclared)] == [None, None]


def test_a_peer_is_judged_on_the_true_value_of_its_luckiest_run():
    points = np.linspace(0.1, 0.5, 20)[:, None]
    meter, again, other = (Meter(NOISY, 20, seed) for seed in (0, 0, 1))
    observed = [meter.objective(u) for u in points]
    assert meter.scores[-1] == NOISY.value(points[np.argmin(observed)]) != min(observed)
    assert again.objective(points[0]) == observed[0] != other.objective(points[0])


def test_a_failure_costs_a_run_and_shows_a_peer_the_worst_value():
    meter = Meter(THREE_STAGES, 3, seed=0)
    values = [meter.objective(np.array([u, 0.5])) for u in (0.0, 0.3, 0.9)]
    assert values[2] == max(values[:2]) and meter.failed == 1
    assert meter.scores[-1] == min(values)
    with pytest.raises(BudgetSpent):
        meter.objective(np.zeros(2))


def test_gaps_are_relative_to_the_first_decile_and_clipped():
    assert trials.log_gaps([np.inf, 7.0, 5.02, 4.9], 5.0, 7.0) == [3, 0, -2, -6]
    line = Chain([Link(lambda x: x, [(0, 1)])], minimum=0.0)
    assert trials.first_decile(line) == pytest.approx(0.1, abs=0.04)


def test_a_restarted_peer_uses_twelve_runs_for_each_input_and_twelve_more():
    trial = trials.run_trial("ringdown", "cobyqa", seed=0)
    assert len(trial["log_gap"]) == 12 * 7 and "error" not in trial
    assert trial["log_gap"] == sorted(trial["log_gap"], reverse=True)


def test_a_method_that_raises_keeps_its_last_gap(monkeypatch):
    def broken(meter, seed):
        meter.objective(np.full(6, 0.5))
        raise RuntimeError("It broke.")

    monkeypatch.setitem(trials.METHODS, "broken", broken)
    trial = trials.run_trial("ringdown", "broken", seed=0, budget=3)
    assert "It broke." in trial["error"]
    assert trial["log_gap"] == trial["log_gap"][:1] * 3


def test_a_missing_simulator_is_not_taken_for_failed_runs():
    def missing(x):
        raise ModuleNotFoundError("No module named 'simulator'")

    with pytest.raises(ImportError):
        trials.first_decile(Chain([Link(missing, [(0, 1)])], minimum=0.0))


def test_the_minimum_of_kinetics_is_that_of_a_least_squares_fit():
    chain = CHAINS["kinetics"]()
    fit = scipy.optimize.least_squares(
        lambda u: chain.measurements.residuals(chain.simulate(0, chain.from_unit(u))),
        np.full(chain.dim, 0.4),
        bounds=(0, 1),
        diff_step=1e-5,
    )
    assert 2 * fit.cost == pytest.approx(chain.minimum, rel=1e-5)
