import numpy as np
import pytest

from benchmarks.arena import tuned
from benchmarks.arena.meter import BudgetSpent
from benchmarks.fidelity import problems, suite
from benchmarks.fidelity.meter import Meter


def test_a_straight_bracket_follows_beam_theory_and_the_coarse_mesh_locks():
    bending = 400 * 400**3 / (3 * 210e3 * 80**3 / 12)
    shear = 400 * 400 / (5 / 6 * 80769 * 80)
    coarse, fine = (problems.bracket_stresses(np.full(5, 80.0), n)[0] for n in (2, 10))
    assert fine == pytest.approx(bending + shear, rel=0.015)
    assert coarse < 0.9 * fine


def test_the_fermentation_converges_to_that_of_an_adaptive_solver_at_first_order():
    x = np.array([0.33, 9.0, 28.0, 0.09, 0.45, 0.025])
    exact = tuned.kinetics_inner(x)
    errors = [np.abs(problems.fermentation(x, n) - exact).max() for n in (25, 250)]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.05)


def test_the_gear_converges_at_first_order():
    x = np.array([8.0, 0.4, 4.0, 10.0, 30.0])
    coarse, fine, finest = (problems.gear_drop(x, n) for n in (400, 4000, 40000))
    assert np.abs(fine / finest - 1).max() < np.abs(coarse / finest - 1).max() / 5


def test_the_shield_converges_with_its_mesh_and_time_step():
    x = np.array([10.0, 80.0, 40.0, 0.5, 40.0])
    sizes = (2, 12), (8, 120), (32, 1200)
    coarse, fine, exact = (problems.shield_temperatures(x, *size) for size in sizes)
    assert np.abs(fine - exact).max() < np.abs(coarse - exact).max() / 5


def test_the_meter_charges_each_level_and_scores_only_the_true_one():
    meter = Meter(problems.shield(), budget=1.06, enough=-np.inf)
    u = np.full(5, 0.5)
    values = [meter.objective(u, is_fine) for is_fine in (False, True, False)]
    assert meter.scores == [(1.025, values[1])]
    with pytest.raises(BudgetSpent):
        meter.objective(u, False)


def test_the_table_gives_the_share_of_the_cost_that_reaches_the_target():
    shared = {"problem": "shield", "d": 5}
    trials = [
        shared | {"method": "single", "cost": [1, 20], "log_gap": [0, -3]},
        shared | {"method": "ours", "cost": [2, 8, 22], "log_gap": [0, -3, -4]},
        shared | {"method": "deceptive", "cost": [2], "log_gap": [-1]},
    ]
    (row,) = suite.table(trials)
    assert (row["cost, ours"], row["cost, deceptive"]) == ("0.40", "over 2.40")
    assert (row["gap, ours"], row["gap, single"]) == ("-4.0", "-3.0")
