"""The exploration of categories other than the incumbent's."""

import numpy as np
import pytest

from botorch_nested import Cheap, Choice, NestedOptimizer, minimize
from botorch_nested.strategy.policies import (
    search_other_categories,
    search_trust_region,
)
from botorch_nested.strategy.policies.history import TrustRegion
from botorch_nested.strategy.policies.trust_region import local_step
from botorch_nested.strategy.tuning import Tuning

BOUNDS = {**dict.fromkeys("abc", (0, 1)), "resin": Choice(["epoxy", "bmi", "peek"])}
# Rows of a, b, c, the category's position and the loss. The first run leads.
DESIGN = [
    [0.5, 0.5, 0.5, 0, 1],
    [0.7, 0.5, 0.5, 0, 4],
    [0.5, 0.7, 0.5, 0, 4],
    [0.5, 0.5, 0.7, 1, 4],
    [0.1, 0.9, 0.5, 1, 3],
    [0.3, 0.3, 0.3, 2, 4],
]


def goal_of(rows, **options):
    optimizer, table = NestedOptimizer(BOUNDS, n_init=6, **options), np.array(rows)
    optimizer.tell(table[:, :4], table[:, :3], table[:, 4])
    return optimizer._goal()


def steps(count, gain, bmi_losses=(), **options):
    """Answer each step with a run, and list it as local, global, or by its category."""
    rows, kinds, bmi_losses = list(DESIGN), [], iter(bmi_losses)
    for k in range(1, count + 1):
        goal = goal_of(rows, **options)
        if search_trust_region(goal, Tuning()) is not None:
            kinds.append("local")
            rows.append([0.5 + 0.002 * k, 0.5, 0.5, 0, 1 - gain * k])
            continue
        step = search_other_categories(goal, Tuning())
        position = 0 if step is None else int(3 * step.categories[3].min())
        kinds.append(["global", "bmi", "peek"][position])
        loss = next(bmi_losses, 9) if position == 1 else 9
        rows.append([0.1, 0.9 - 0.01 * k, 0.5, position, loss])
    return np.array(kinds)


def test_while_the_incumbent_gains_they_only_take_the_place_of_global_steps():
    kinds = steps(14, gain=0.1)
    unexplored = steps(14, gain=0.1, costs={"inner": 1, "outer": 1})
    assert {*kinds} == {"local", "bmi", "peek"}
    assert {*unexplored} == {"local", "global"}
    assert ((kinds == "local") == (unexplored == "local")).all()


def test_they_get_more_steps_once_the_incumbent_stalls():
    stalled, gaining = (steps(10, gain) != "local" for gain in (1e-4, 0.1))
    assert stalled.sum() > gaining.sum()


def test_categories_that_keep_missing_share_the_steps_and_are_then_dropped():
    others = [kind for kind in steps(24, gain=1e-4) if kind != "local"]
    explored = others[: others.index("global")]
    assert explored.count("bmi") == explored.count("peek") > 0
    assert set(others[len(explored) :]) == {"global"}


def test_a_category_is_explored_for_as_long_as_it_catches_up():
    missing, creeping, catching_up = (
        (steps(24, 1e-4, losses) == "bmi").sum() for losses in ([], [2.99], [2.5, 2])
    )
    assert missing == creeping == catching_up - 2


def test_such_a_step_improves_on_the_best_run_of_its_categories():
    assert search_other_categories(goal_of(DESIGN), Tuning()) is None
    goal = goal_of([*DESIGN, *[[0.5, 0.5, 0.52, 0, 2]] * 3])
    assert search_trust_region(goal, Tuning()) is None
    step = search_other_categories(goal, Tuning())
    assert step.ranking.tolist() == [4, 3, 5]
    assert step.contains(goal.data.U[:6])[:, 3].tolist() == [False] * 3 + [True] * 3
    assert step.box[:, :3].mean(0)[2] == pytest.approx(0.5)
    assert step.contains(goal.data.U[[4, 5]]).all(-1).tolist() == [True, False]


def test_a_local_model_is_shown_bad_runs_of_every_category():
    goal = goal_of([*DESIGN, [0.56, 0.5, 0.5, 2, 900], [0.56, 0.5, 0.5, 0, 900]])
    step = local_step(goal.step(Tuning()), 1, TrustRegion(0, 0.05, 0))
    assert 6 in step.shared and 7 in step.shared


def offsets(x):
    """Each resin has an optimum of its own, and that of bmi is the lowest."""
    resin = int(x[3])
    return np.append(x[:3] - [0.5, 0.8, 0.25][resin], [0.1, 0, 0.2][resin])


def loss(h, _):
    return (3 if h[3] < 0.05 else 1) * h[:3] @ h[:3] + h[3]


@pytest.mark.parametrize("outer, budget", [(loss, 32), (Cheap(loss), 20)])
def test_a_category_that_began_badly_can_still_win(outer, budget):
    result = minimize(offsets, outer, BOUNDS, budget, progress=False)
    assert result.params["resin"] == "bmi" and result.fun < 0.05


@pytest.mark.parametrize("noise", [None, "learn"])
def test_other_categories_keep_to_a_constraint_that_leaves_them_little_room(noise):
    rules = ["a <= 1 - 0.98*(resin == 'bmi')", "(resin == 'peek') <= 0"]
    options = {"constraints": rules, "noise": noise, "n_init": 5, "progress": False}
    X = minimize(offsets, loss, BOUNDS, 12, **options).X
    assert (X[:, 3] < 2).all() and (X[X[:, 3] == 1, 0] <= 0.02).all()
