"""The search under output constraints, and where most runs fail."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_nested import (
    AllRunsFailedError,
    Cheap,
    Constraint,
    NestedOptimizer,
    minimize,
)
from botorch_nested.strategy.policies.history import History
from botorch_nested.strategy.policies.merit import merits
from botorch_nested.strategy.tuning import Tuning

COST = Cheap(lambda h, _: h["cost"], vectorized=True)


def solved(simulator, d, budget, constraints, **options):
    bounds = [(0.0, 1.0)] * d
    return minimize(
        simulator,
        COST,
        bounds,
        budget,
        constraints=constraints,
        progress=False,
        **options,
    )


def goal_after(X, cost, load, n_init):
    optimizer = NestedOptimizer([(0, 1)] * 2, constraints="load <= 0", n_init=n_init)
    optimizer.tell(X, {"load": load}, cost)
    return optimizer._goal()


@given(st.floats(-6, 6), st.floats(-6, 6), st.integers(0, 100))
def test_the_merit_is_least_at_the_optimum_in_any_units(cost_log, load_log, seed):
    # The least x0 + x1 with x0 + 2 x1 >= 1 and x1 <= 2 x0 is at (0.2, 0.4).
    X = np.random.default_rng(seed).uniform(0.05, 0.6, (12, 2))
    X = np.vstack([X, [0.2, 0.4]])
    load = np.column_stack([1 - X @ [1, 2], X @ [-2, 1]]) - 1e-12
    goal = goal_after(X, 10**cost_log * X.sum(-1), 10**load_log * load, 4)
    assert merits(goal, Tuning()).argmin() == 12


def test_a_run_that_is_better_but_a_hair_infeasible_moves_the_region():
    X = np.array([[0.8, 0.8], [0.9, 0.6], [0.6, 0.9], [0.7, 0.7], [0.5, 0.4999]])
    goal = goal_after(X, X.sum(-1), 1 - X.sum(-1), n_init=4)
    assert History(goal, Tuning()).region.centre == 4
    assert goal.incumbent == 3


def test_the_search_is_local_before_any_run_is_feasible():
    def simulator(x):
        return {"cost": x.sum(), "miss": ((x - 0.8) ** 2).sum() - 0.05**2}

    result = solved(simulator, 3, 24, "miss <= 0")
    first = (result.H[:, 1] <= 0).int().argmax()
    assert any(run.origin == "local" for run in result.runs[:first])
    assert result.fun == pytest.approx(2.4 - 0.05 * 3**0.5, abs=1e-3)


def test_the_least_weight_under_a_curved_constraint_is_reached():
    work = np.linspace(1, 9, 5)

    def simulator(x):
        areas = 0.5 + 9.5 * x
        return {"cost": areas.sum(), "sag": (work / areas).sum()}

    result = solved(simulator, 5, 30, "sag <= 10")
    assert result.fun == pytest.approx(np.sqrt(work).sum() ** 2 / 10, rel=2e-3)


def test_the_search_steps_out_from_the_only_run_that_worked():
    def simulator(x):
        if np.abs(x - 0.15).max() > 0.12:
            raise RuntimeError("no convergence")
        return {"cost": ((x - 0.2) ** 2).sum()}

    result = solved(simulator, 4, 18, [], initial=[[0.15] * 4])
    assert result.fun < 4 * 0.05**2 / 2


def test_a_margin_that_failed_runs_report_leads_to_runs_that_work():
    def simulator(x):
        margin = x[0] + 3 * x[1] - 2 * x[2] + 1.3  # It is met on 1% of the box.
        return {"cost": x.sum() if margin <= 0 else np.nan, "margin": margin}

    result = solved(simulator, 4, 10, "margin <= 0")
    assert result.feasible
    assert result.runs[0].status == "failed"


def test_runs_that_fail_within_their_margin_still_end_the_study():
    def simulator(x):
        return {"cost": np.nan, "margin": x[0] - 0.5}

    with pytest.raises(AllRunsFailedError):
        solved(simulator, 2, 20, "margin <= 0")


def test_a_flag_that_every_run_has_broken_is_searched_for():
    def simulator(x):
        return {"cost": x[0] + (x[1] - 0.5) ** 2, "flag": float(x[0] < 0.85)}

    assert solved(simulator, 3, 10, "flag <= 0").feasible


def test_the_edge_of_a_flag_is_approached_from_its_good_side():
    def simulator(x):
        return {"cost": x[0] + (x[1] - 0.5) ** 2, "flag": float(x[0] < 0.4)}

    assert 0.4 <= solved(simulator, 2, 22, "flag <= 0").fun < 0.41


def test_one_lucky_replicate_does_not_make_a_design_feasible():
    constraints = [Constraint("inner", 0, high=0.5)]
    optimizer = NestedOptimizer(
        [(0, 1)], noise={"inner": 0.01}, constraints=constraints
    )
    gaps = {0.1: [0.1, 0.12], 0.3: [0.3, 0.28], 0.7: [0.72, 0.75, 0.49, 0.74, 0.71]}
    for x, values in gaps.items():
        for gap in values:
            optimizer.tell([x], [gap, 1 - x], 1 - x)
    assert optimizer.result().x == pytest.approx([0.3])
