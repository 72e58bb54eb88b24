"""The trust region, the share of global steps, and what the strategy copes with."""

import numpy as np
import pytest
import torch
from helpers import PAIRS, advance, inner, outer, points, simulate

from botorch_nested import NestedOptimizer, Variable, minimize
from botorch_nested.strategy.policies import search_trust_region
from botorch_nested.strategy.policies.history import History
from botorch_nested.strategy.tuning import Tuning


def history(moves, d=4):
    """Follow a design whose best run is the centre, and then (offset, loss) pairs."""
    optimizer = NestedOptimizer([(0, 1)] * d)
    X = np.vstack([0.5 + 0.2 * np.eye(d), np.full(d, 0.5)])
    optimizer.tell(X, X, [2] * d + [1])
    for offset, loss in moves:
        x = np.full(d, 0.5 + offset)
        optimizer.tell(x, x, loss)
    return History(optimizer._goal(), Tuning())


def test_the_region_grows_with_gains_and_shrinks_with_misses():
    assert history([]).region == (4, pytest.approx(0.2), 0)
    assert history([(0.2, 0.9)]).region == (5, pytest.approx(0.4), 0)
    assert history([(0.2, 3), (-0.14, 3)]).region == (4, pytest.approx(0.1), 2)


def test_a_run_outside_the_region_moves_it_only_if_it_is_better():
    assert history([(0.45, 3)]).region == history([]).region
    assert history([(0.45, 0)]).region.centre == 5


def test_global_steps_thin_out_while_they_miss():
    gains = [(0.01 * k, 1 - 0.01 * k) for k in range(1, 14)]
    due = [k for k in range(14) if history(gains[:k]).global_is_due]
    waits = np.diff([-1, *due])
    assert len(due) >= 2 and waits[1] > waits[0] > 1 and (np.diff(waits) >= 0).all()


def test_the_region_grows_back_from_roughness_and_never_on_a_smooth_bowl():
    def radii(loss_at):
        moves, found = [], []
        while (region := history(moves).region) and len(moves) < 34:
            offset = 0.9 * region.radius * (-1) ** len(moves) * 0.999 ** len(moves)
            moves.append((offset, loss_at(offset)))
            found.append(region.radius)
        return np.array(found)

    assert (np.diff(radii(lambda offset: 1 + 50 * offset**2)) <= 0).all()
    rough = radii(lambda offset: 1.01)
    assert len(rough) == 34 and (np.diff(rough) > 0).any()
    assert rough.min() > 1e-3


def test_a_flat_search_ends_and_a_good_point_elsewhere_begins_the_next():
    flat = [(1e-4 * (-0.9) ** k / 2**k, 1 + 1e-12) for k in range(8)]
    assert history(flat).region is None and history(flat).solved == [4]
    assert history([*flat, (0.01, 1.1)]).region is None
    assert history([*flat, (0.4, 50)]).region is None
    assert history([*flat, (0.4, 1.1)]).region.centre == 13


@pytest.mark.parametrize("budget", [30, 31])
def test_the_design_is_small_whatever_the_budget(budget):
    def stop(result):
        return len(result.runs) == 5

    result = minimize(
        inner, outer, PAIRS, budget, [0, 1], callback=stop, progress=False
    )
    assert [run.origin for run in result.runs] == ["design"] * 4 + ["local"]


def test_told_runs_lead_to_the_same_step_as_asked_ones():
    asked, told = (NestedOptimizer(PAIRS, [0, 1]) for _ in range(2))
    result = advance(asked, 12).result()
    told.tell(result.X, result.H, result.Y)
    assert torch.equal(told.ask(), asked.ask())


def test_an_optimum_on_the_edge_of_a_failing_region_is_approached():
    def fragile(x):
        if x[0] + x[1] > 1:
            raise RuntimeError("diverged")
        return x

    def bowl(h, _):
        return (h[0] - 0.9) ** 2 + (h[1] - 0.5) ** 2

    result = minimize(fragile, bowl, PAIRS[:2], 45, progress=False)
    assert result.fun == pytest.approx(0.08, abs=3e-3)


@pytest.mark.parametrize("gain", [1e-2, 1e-6])
def test_global_steps_that_miss_stay_rare_while_local_ones_gain(gain):
    X = np.vstack([np.full(6, 0.5), 0.5 + 0.2 * np.eye(6)])
    optimizer = NestedOptimizer([(0, 1)] * 6)
    optimizer.tell(X, X[:, :1], [0.0] + [1.0] * 6)
    global_steps = 0
    for k in range(1, 14):
        is_local = search_trust_region(optimizer._goal(), Tuning()) is not None
        x = np.full(6, 0.5 + 1e-3 * k if is_local else 0.05 * k**0.5)
        optimizer.tell(x, x[:1], -gain * k if is_local else 1.0)
        global_steps += not is_local
    assert 1 <= global_steps <= 3


def test_undeclared_noise_does_not_stop_the_search_short():
    rng = np.random.default_rng(0)

    def rough(h, x):
        return outer(h, x) + 1e-3 * rng.normal()

    result = minimize(inner, rough, PAIRS, 40, [0, 1], progress=False)
    assert outer(inner(result.x), result.x[2:]) < 2e-3


def test_a_variable_that_earlier_runs_held_constant_is_explored():
    X = points(12).numpy()
    X[:, 2] = 0
    initial = X, *simulate(X)
    result = minimize(inner, outer, PAIRS, 26, [0, 1], initial=initial, progress=False)
    assert result.x[2] == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize("candidates", [None, [[k] for k in range(6)]])
def test_with_noise_a_small_grid_is_repeated_until_the_best_shows(candidates):
    rng = np.random.default_rng(0)
    result = minimize(
        lambda x: x,
        lambda h, _: 0.3 * (h[0] - 2) ** 2 + 0.1 * rng.normal(),
        [Variable(0, 5, integer=True)],
        14,
        noise={"outer": "learn"},
        candidates=candidates,
        progress=False,
    )
    assert len(result.X) == 14 and result.x[0] == 2


def test_a_noise_told_with_a_run_says_how_far_to_trust_it():
    X = np.linspace(0, 1, 12)[:, None]
    Y, variances = (X - 0.3) ** 2, np.full((12, 1), 1e-8)
    Y[9], variances[9] = -1, 100
    optimizer = NestedOptimizer([(0, 1)])
    optimizer.tell(X, X, Y, noise={"outer": variances})
    assert optimizer.result().x[0] == X[3, 0]
    assert optimizer.ask().item() == pytest.approx(0.3, abs=0.02)
    assert (
        optimizer.model().outer.noise_variances[:, 0].tolist()
        == variances[:, 0].tolist()
    )


def test_the_loop_works_in_inference_mode():
    options = {"inner_dims": [0, 1], "budget": 7, "progress": False}
    with torch.inference_mode():
        inside = minimize(inner, outer, PAIRS, **options)
    assert torch.equal(inside.X, minimize(inner, outer, PAIRS, **options).X)


def test_too_many_outputs_stop_the_study_at_its_first_run():
    with pytest.raises(ValueError, match="20001 outputs") as caught:
        minimize(lambda x: np.zeros(20_001), lambda h, _: 0, PAIRS, progress=False)
    assert caught.value.result.H.shape == (1, 20_001)
