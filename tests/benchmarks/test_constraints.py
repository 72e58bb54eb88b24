"""Output constraints in the arena: how they are scored, and how methods get them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.arena import trials
from benchmarks.arena.chain import Bound, Chain, Link
from benchmarks.arena.meter import BudgetSpent, Meter


def plate(x):
    if x[0] > 0.9:
        raise ValueError("It diverged.")
    return [x[0] + x[1], x[0] * x[1], x[0] - x[1]]


# The least sum with a product of 0.16 is at (0.4, 0.4). Without the bound it is 0.
PLATE = Chain(
    [Link(plate, [(0, 1)] * 2), Link(lambda h, _: h[0])],
    minimum=0.8,
    constraints=[Bound(1, low=0.16), Bound(2, -0.5, 0.5)],
)


def test_the_excess_is_in_units_of_a_bound_or_of_a_band():
    assert PLATE.excess(np.array([0, 0.08, 0.75])) == pytest.approx([0.5, -1.25, 0.25])
    assert Bound(0, high=0.0).scale == 1 and Bound(0, high=-3.0).scale == 3


def test_the_score_is_the_best_run_that_is_feasible_within_the_tolerance():
    meter = Meter(PLATE, 4, seed=0)
    for u in (0.1, 0.5, 0.3999, 0.39999):
        meter.answer(np.full(2, u))
    assert meter.scores == pytest.approx([np.inf, 1.0, 1.0, 0.79998])


def test_a_repeat_is_free_and_a_failure_breaks_every_bound():
    meter = Meter(PLATE, 2, seed=0)
    for u in (0.5, 0.5, 0.95, 0.95):
        value, excess = meter.answer(np.full(2, u))
    assert (value, excess.tolist()) == (1.0, [1, 1, 1])
    assert (meter.runs, meter.failed) == (2, 1)


def test_noise_and_constraints_are_refused_together():
    with pytest.raises(ValueError, match="noise"):
        replace(PLATE, links=[Link(plate, [(0, 1)] * 2, lambda _: 0.1)])


def test_gaps_are_scaled_by_feasible_points():
    def decile(low):
        line = Link(lambda x: x, [(0, 1)])
        return trials.first_decile(
            Chain([line], minimum=low, constraints=[Bound(0, low)])
        )

    assert [decile(low) for low in (0.5, 0.9)] == pytest.approx([0.6, 0.95], abs=0.04)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("method", "package", "budget", "within"),
    [
        ("ours", "scipy", 14, 0.05),
        ("ours-cheap", "scipy", 14, 0.05),
        ("ours-without-h", "scipy", 14, 0.05),
        ("ours-4-workers", "scipy", 18, 0.1),
        ("cobyqa", "scipy", 30, 1e-3),
        ("cobyla", "scipy", 30, 1e-3),
        ("slsqp", "scipy", 30, 1e-3),
        ("nomad", "PyNomad", 60, 0.02),
        ("lq-cma", "cma", 100, 0.03),
        ("optuna-gp", "optuna", 14, 0.05),
    ],
)
def test_every_method_approaches_the_active_constraint(method, package, budget, within):
    pytest.importorskip(package)
    meter = Meter(PLATE, budget, seed=0)
    with suppress(BudgetSpent):
        trials.METHODS[method](meter, 0)
    assert meter.runs == len(meter.scores) == budget
    assert meter.scores == sorted(meter.scores, reverse=True)
    assert -1e-4 < meter.scores[-1] - PLATE.minimum < within


def test_slsqp_pays_once_for_each_finite_difference():
    points = []
    watched = Link(lambda x: points.append(x) or plate(x), [(0, 1)] * 2)
    meter = Meter(replace(PLATE, links=[watched, PLATE.links[1]]), 4, seed=0)
    with pytest.raises(BudgetSpent):
        trials.METHODS["slsqp"](meter, 0)
    distances = np.linalg.norm(points[1:] - points[0], axis=1)
    assert distances[:2] == pytest.approx(1e-6) and distances[2] > 1e-2


def test_nomad_repeats_a_seed_within_one_process():
    pytest.importorskip("PyNomad")
    first, again = (trials.run_trial("ringdown", "nomad", 0, 30) for _ in range(2))
    assert first["log_gap"] == again["log_gap"] and "error" not in first
