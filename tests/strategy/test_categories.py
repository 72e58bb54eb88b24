"""The strategy with categorical variables."""

import numpy as np
import pytest

from botorch_nested import Cheap, Choice, NestedOptimizer, minimize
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


def goal_of(rows):
    optimizer, table = NestedOptimizer(BOUNDS, n_init=6), np.array(rows)
    optimizer.tell(table[:, :4], table[:, :3], table[:, 4])
    return optimizer._goal()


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


def test_with_a_known_loss_a_category_that_began_badly_can_still_win():
    result = minimize(offsets, Cheap(loss), BOUNDS, 20, progress=False)
    assert result.params["resin"] == "bmi" and result.fun < 0.05


@pytest.mark.parametrize("noise", [None, "learn"])
def test_runs_keep_to_constraints_that_leave_some_categories_little_room(noise):
    rules = ["a <= 1 - 0.98*(resin == 'bmi')", "(resin == 'peek') <= 0"]
    options = {"constraints": rules, "noise": noise, "n_init": 5, "progress": False}
    X = minimize(offsets, loss, BOUNDS, 12, **options).X
    assert (X[:, 3] < 2).all() and (X[X[:, 3] == 1, 0] <= 0.02).all()
