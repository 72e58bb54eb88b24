"""The turns that other labels get against the one that leads."""

import numpy as np
import pytest

from botorch_nested import Cheap, Choice, NestedOptimizer, minimize
from botorch_nested.strategy.region import Region, due_region, due_turn
from botorch_nested.strategy.rivals import Rivalry
from botorch_nested.strategy.schedule import local_region
from botorch_nested.strategy.step import global_step, local_step, rival_step
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData

BOUNDS = {**dict.fromkeys("abc", (0, 1)), "resin": Choice(["epoxy", "bmi", "peek"])}
# Rows of a, b, c, the label's position and the loss. The first run leads.
DESIGN = [
    [0.5, 0.5, 0.5, 0, 1],
    [0.7, 0.5, 0.5, 0, 4],
    [0.5, 0.7, 0.5, 0, 4],
    [0.5, 0.5, 0.7, 1, 4],
    [0.1, 0.9, 0.5, 1, 3],
    [0.3, 0.3, 0.3, 2, 4],
]


def evidence_of(rows, **options):
    optimizer, table = NestedOptimizer(BOUNDS, n_init=6, **options), np.array(rows)
    optimizer.tell(table[:, :4], table[:, :3], table[:, 4])
    return StudyData(optimizer._settings, optimizer._study)


def turns(count, gain, bmi_losses=(), **options):
    """Answer each turn with a run. Spell it as local, global, or a rival's initial."""
    rows, kinds, bmi_losses = list(DESIGN), "", iter(bmi_losses)
    for k in range(1, count + 1):
        turn = due_turn(evidence_of(rows, **options), Tuning())
        if isinstance(turn, Region):
            kinds += "l"
            rows.append([0.5 + 0.002 * k, 0.5, 0.5, 0, 1 - gain * k])
            continue
        position = 0 if turn is None else int(3 * min(turn.categories))
        kinds += "GBP"[position]
        loss = next(bmi_losses, 9) if position == 1 else 9
        rows.append([0.1, 0.9 - 0.01 * k, 0.5, position, loss])
    return kinds


def test_rivals_get_only_the_global_turns_while_the_leader_gains():
    assert turns(14, gain=0.1) == "lllBllllPllllB"


def test_they_get_every_other_turn_once_it_settles_until_each_has_missed_twice():
    assert turns(15, gain=1e-4) == "lllBlPlBlPllllG"


def test_a_rival_keeps_its_turn_while_it_catches_up():
    assert turns(16, gain=1e-4, bmi_losses=[2.5, 2]) == "lllBlBlBlPlBlPll"
    assert turns(12, gain=1e-4, bmi_losses=[2.99]) == "lllBlPlBlPll"


def test_partial_runs_have_no_such_turns():
    assert turns(9, gain=1e-4, costs={"inner": 1, "outer": 1}) == "lllGllllG"


@pytest.mark.parametrize("region_of", [due_region, local_region])
def test_a_rivals_turn_has_no_trust_region(region_of):
    assert region_of(evidence_of(DESIGN), Tuning()).centre == 0
    misses = [[0.5, 0.5, 0.52, 0, 2]] * 3
    assert region_of(evidence_of([*DESIGN, *misses]), Tuning()) is None


def test_a_rival_step_improves_on_the_best_run_with_its_labels():
    data = evidence_of(DESIGN)
    rivalry = due_turn(evidence_of([*DESIGN, *[[0.5, 0.5, 0.52, 0, 2]] * 3]), Tuning())
    assert rivalry == Rivalry(3, tuple(data.U[[4, 5], 3]))
    step = rival_step(global_step(data, Tuning()), rivalry)
    assert step.ranking.tolist() == [4, 3, 5]
    assert step.contains(data.U)[:, 3].tolist() == [False] * 3 + [True] * 3
    assert step.box[:, :3] == pytest.approx(np.array([[0, 0.6, 0.2], [0.4, 1, 0.8]]))


def test_a_local_model_is_shown_a_bad_run_with_another_label():
    data = evidence_of([*DESIGN, [0.56, 0.5, 0.5, 2, 900], [0.56, 0.5, 0.5, 0, 900]])
    step = local_step(
        global_step(data, Tuning(nugget=False)), Region(0, 0.05, misses=0)
    )
    assert 6 in step.shared and 7 not in step.shared


def offsets(x):
    """Each resin has an optimum of its own, and that of bmi is the lowest."""
    resin = int(x[3])
    return np.append(x[:3] - [0.5, 0.8, 0.25][resin], [0.1, 0, 0.2][resin])


def loss(h, _):
    return (3 if h[3] < 0.05 else 1) * h[:3] @ h[:3] + h[3]


@pytest.mark.parametrize("outer, budget", [(loss, 32), (Cheap(loss), 20)])
def test_a_label_that_began_badly_can_still_win(outer, budget):
    result = minimize(offsets, outer, BOUNDS, budget, progress=False)
    assert result.params["resin"] == "bmi" and result.fun < 0.05


@pytest.mark.parametrize("noise", [None, "learn"])
def test_rivals_keep_to_a_rule_that_leaves_them_little_room(noise):
    rules = ["a <= 1 - 0.98*(resin == 'bmi')", "(resin == 'peek') <= 0"]
    options = {"constraints": rules, "noise": noise, "n_init": 5, "progress": False}
    X = minimize(offsets, loss, BOUNDS, 12, **options).X
    assert (X[:, 3] < 2).all() and (X[X[:, 3] == 1, 0] <= 0.02).all()
