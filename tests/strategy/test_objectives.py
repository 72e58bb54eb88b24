"""Several objectives, on two squared distances, whose front is known."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest

from botorch_nested import (
    Cheap,
    Constraint,
    Misfit,
    NestedOptimizer,
    minimize,
    plots,
)

SQUARE = [(0, 1)] * 2
TABLE = np.array([[1.0, 1], [2, 5], [3, 4], [4, 9], [0, 0], [2, 5]])


def inner(x):
    return np.array([x[0] + x[1], x[0] - x[1]])


def outer(h, _=None):
    """Best between h = (0.4, 0.2) and (1.4, 0.2), where the roots add up to 1."""
    return np.square(h - [[0.4, 0.2], [1.4, 0.2]]).sum(-1)


def excess(result):
    return result.Y[result.pareto, :2].abs().sqrt().sum(-1).numpy() - 1


def solve(outer, budget=18, bounds=SQUARE, **options):
    options = {"objectives": 2, "progress": False} | options
    return minimize(inner, outer, bounds, budget, **options)


def told(**options):
    optimizer = NestedOptimizer([(0, 1)], maximize=[False, True], **options)
    X = np.linspace(0, 1, len(TABLE))[:, None]
    optimizer.add_pending([[0.55]])
    optimizer.tell(X, X, TABLE)
    return optimizer


@pytest.mark.parametrize("stage", [outer, Cheap(outer)])
def test_the_runs_spread_along_the_true_front(stage):
    result = solve(stage)
    along = result.Y[result.pareto, 0].sqrt().numpy()
    assert np.median(excess(result)) < 0.01
    assert np.diff([0, *along, 1]).max() < 0.3


def test_directions_and_units_do_not_change_the_search():
    plain = solve(outer, 7)
    turned = solve(lambda h, _: outer(h) * [1, -1024], 7, maximize=[False, True])
    np.testing.assert_allclose(turned.X, plain.X, atol=1e-3)


def test_free_inputs_spread_over_the_front_from_the_first_run():
    def arc(h, x):
        radius = 1 + (h[0] - 1) ** 2
        return radius * np.array([np.cos(x[0]), np.sin(x[0])])

    result = solve(Cheap(arc), 14, [*SQUARE, (0, np.pi / 2)], inner_dims=[0, 1])
    angles = np.sort(result.X[result.pareto, 2].numpy())
    assert np.diff([0, *angles, np.pi / 2]).max() < 0.5


def test_the_front_keeps_to_a_limit_on_h():
    result = solve(outer, constraints=[Constraint("inner", 0, high=0.9)])
    assert len(result.pareto) > 4
    assert 0.8 < result.H[result.pareto, 0].max() <= 0.9


@pytest.mark.parametrize("count", [3, 4])
def test_a_batch_goes_to_different_parts_of_the_front(count):
    corners = np.array([[0.6, -0.3], [1.4, -0.3], [1.4, 0.3], [0.6, 0.3]])[:count]
    optimizer = NestedOptimizer(SQUARE, objectives=count, n_init=12)
    for q in (12, 3):
        X = optimizer.ask(q).numpy()
        H = np.array([inner(x) for x in X])
        optimizer.tell(X, H, np.square(H[:, None] - corners).sum(-1))
    assert np.linalg.norm(H - np.roll(H, 1, 0), axis=-1).min() > 0.05
    assert {12, 13, 14} <= set(optimizer.result().pareto)


def test_with_noise_a_lucky_run_is_not_on_the_front():
    X = np.linspace(0, 1, 40)[:, None]
    Y = np.hstack([(X - 0.2) ** 2, (X - 0.5) ** 2])
    Y += np.random.default_rng(0).normal(0, 0.02, Y.shape)
    Y[26, 1] = Y[:, 1].min() - 0.001
    optimizer = NestedOptimizer([(0, 1)], objectives=2, noise={"outer": 0.02**2})
    optimizer.tell(X, X, Y)
    on_front = X[optimizer.result().pareto]
    assert 0.1 < on_front.min() < 0.3 and 0.4 < on_front.max() < 0.6
    assert 0.1 < optimizer.ask().item() < 0.6


def test_partial_runs_reach_the_front():
    result = solve(outer, 90, costs={"inner": 1, "outer": 5})
    assert np.median(excess(result)) < 0.02


def test_the_result_has_the_front_its_table_and_its_plot():
    result = pickle.loads(pickle.dumps(told().result()))
    assert result.pareto.tolist() == [4, 0, 1, 5, 3]
    assert result.pareto_dataframe().index.tolist() == [4, 0, 1, 5, 3]
    assert result.fun.tolist() == [2, 5]
    assert result.best_so_far[-1].tolist() == [0, 9]
    # Strips between the front's steps, from the reference at (5.2, -2.7).
    assert result.hypervolume_so_far[-1] == pytest.approx(
        5.2 * 2.7 + 4.2 * 1 + 3.2 * 4 + 1.2 * 4
    )
    (ax,) = plots.plot_front(result)
    np.testing.assert_array_equal(ax.collections[1].get_offsets(), TABLE[result.pareto])
    (line,) = plots.plot_convergence(result).lines
    np.testing.assert_allclose(line.get_ydata(), result.hypervolume_so_far)
    plt.close("all")


def test_a_limit_on_an_objective_cuts_the_front_and_the_volume():
    result = told(constraints=[Constraint("outer", 0, high=2.25)]).result()
    assert result.pareto.tolist() == [4, 0, 1, 5]
    assert result.reference[0] == 2.25


def test_a_stored_study_keeps_its_objectives(tmp_path):
    path = tmp_path / "study.json"
    first = told(path=path)
    second = NestedOptimizer.open(path)
    assert second.result().pareto.tolist() == first.result().pareto.tolist()
    np.testing.assert_allclose(second.predict([[0.2]])[0], TABLE[1:2], atol=1e-3)
    with pytest.raises(ValueError, match="other objectives"):
        NestedOptimizer([(0, 1)], path=path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": 5}, "limit is 4"),
        ({"objectives": 3, "maximize": [True, False]}, "each of the 3"),
        ({"maximize": "min"}, "True or False"),
        ({"objectives": 2, "acquisition": "paper"}, "acquisition='auto'"),
        ({"objectives": 2, "outer": Misfit([1.0])}, "Misfit is one objective"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(options, message):
    with pytest.raises(ValueError, match=message):
        NestedOptimizer(SQUARE, **options)


def test_too_few_outputs_are_reported_after_one_run():
    calls = []
    with pytest.raises(ValueError, match="2 objectives, but stage 'outer' gave 1"):
        solve(lambda h, _: calls.append(h) or h[0])
    assert len(calls) == 1
