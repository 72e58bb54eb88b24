"""The search within rules and among choices, on problems whose optimum is known."""

import itertools

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy.optimize import NonlinearConstraint, curve_fit

from botorch_nested import Cheap, Choice, Misfit, NestedOptimizer, Variable, minimize
from botorch_nested.plots import plot_leave_one_out, plot_slice, plot_uncertainty

CUBE = dict.fromkeys("abc", (0.0, 1.0))
MIXTURE = "a + b + c == 1"
# Its nearest mixture is (0.6, 0.4, 0).
IDEAL = np.array([0.7, 0.5, -0.2])
STIFFNESS = {"epoxy": 1.0, "bmi": 2.5, "peek": 0.3, "pa": 1.7}


def offsets(x):
    return x - IDEAL


def squares(h, _):
    return h @ h


def run(*arguments, **options):
    return minimize(*arguments, progress=False, **options)


@pytest.mark.parametrize(
    "outer, budget", [(squares, 10), (Cheap(squares), 6), (Misfit(0), 6)]
)
def test_the_best_mixture_is_found_on_an_edge_of_the_simplex(outer, budget):
    result = run(offsets, outer, CUBE, budget, constraints=MIXTURE)
    assert (result.X.sum(-1) - 1).abs().max() < 1e-12 and result.X.min() >= 0
    assert result.x == pytest.approx([0.6, 0.4, 0], abs=2e-3)


@pytest.mark.parametrize("outer", [squares, Cheap(squares)])
def test_the_best_stepped_mixture_is_found(outer):
    bounds = dict.fromkeys("abc", Variable(0, 1, step=0.025))
    result = run(offsets, outer, bounds, 9, constraints=MIXTURE)
    assert result.x.tolist() == [0.6, 0.4, 0] and len(result.X.unique(dim=0)) == 9
    assert all(sum(round(40 * share) for share in run.x) == 40 for run in result.runs)


@pytest.mark.parametrize(
    "rule, wrap",
    [
        ("a^2 + b^2 <= 1", lambda f: f),
        (NonlinearConstraint(lambda x: x @ x, 0, 1), Cheap),
    ],
)
def test_the_optimum_on_a_circle_is_found_from_inside(rule, wrap):
    outer, bounds = wrap(lambda h, _: -3 * h[0] - 4 * h[1]), {"a": (0, 1), "b": (0, 1)}
    result = run(np.copy, outer, bounds, 8, constraints=rule)
    assert result.X.square().sum(-1).max() <= 1
    assert result.fun == pytest.approx(-5, abs=1e-4)


def test_free_inputs_keep_to_rules_steps_and_labels():
    def outer(h, x):
        share, thickness, resin, g = x
        assert g == 3 and thickness in (0.5, 1, 1.5, 2)
        return h[0] - share + (thickness - 1.4) ** 2 + [0.3, 0.0, 0.2][int(resin)]

    bounds = {
        "a": (0, 1),
        "share": (0, 1),
        "thickness": Variable(0.5, 2, step=0.5),
        "resin": Choice(["epoxy", "bmi", "peek"]),
        "g": (3, 3),
    }
    X = run(np.copy, Cheap(outer), bounds, 2, ["a"], constraints="a + share <= 1").X
    assert X[:, 2:].tolist() == [[1.5, 1, 3]] * 2 and (X[:, :2].sum(-1) <= 1).all()
    assert X[:, :2].sum(-1).tolist() == pytest.approx([1, 1], abs=1e-6)


def laminate(resins, **options):
    """Return an optimizer that knows the same runs, whatever the order of labels."""
    bounds = {"t": (0, 1), "resin": Choice(resins), "g": (9.8, 9.8)}
    optimizer = NestedOptimizer(bounds, **options)
    t, told = np.linspace(0.05, 0.95, 9), ["bmi", "epoxy", "peek"] * 3
    h = np.sin(3 * t) + [STIFFNESS[resin] for resin in told]
    optimizer.tell({"t": t, "resin": told, "g": [9.8] * 9}, h, (h - 1) ** 2)
    return optimizer


def test_the_order_of_labels_changes_no_prediction():
    points = [[0.4, resin, 9.8] for resin in STIFFNESS]
    expected = torch.stack(laminate(list(STIFFNESS)).predict(points))
    for resins in list(itertools.permutations(STIFFNESS))[5::6]:
        found = torch.stack(laminate(resins).predict(points))
        torch.testing.assert_close(found, expected)


def test_the_order_of_labels_does_not_change_the_next_run():
    orders = [list(STIFFNESS), ["peek", "pa", "bmi", "epoxy"]]
    first, second = ((resins, laminate(resins).ask()[0].tolist()) for resins in orders)
    assert first[0][int(first[1][1])] == second[0][int(second[1][1])]
    assert first[1][0] == pytest.approx(second[1][0], abs=0.02)


def test_the_model_shares_a_shape_between_labels_and_doubts_an_untried_one():
    # A transform would scale each variance by a slope of its own.
    optimizer = laminate(list(STIFFNESS), transform=None)
    model = optimizer.model()
    X = torch.tensor([[0.4, k, 9.8] for k in range(4)], dtype=torch.double)
    h = model.with_intermediates().posterior(X, [1])
    truth = np.sin(1.2) + np.array(list(STIFFNESS.values()))
    assert h.mean[:3, 0].tolist() == pytest.approx(truth[:3], abs=0.05)
    assert h.variance[3] > h.variance[:3].max() and model.inner_dims == [0, 1, 2]
    with pytest.raises(ValueError, match="'g' is fixed"):
        optimizer.predict([0.4, "bmi", 1.6])


def test_a_label_without_runs_is_tried_at_the_next_global_step():
    assert laminate(list(STIFFNESS), acquisition="full", n_init=4).ask()[0, 1] == 3


def test_plots_name_the_labels():
    optimizer = laminate(list(STIFFNESS))
    model, at = optimizer.model(), optimizer.result().params
    last = plot_slice(model, dim=1, at=at)[-1]
    assert [tick.get_text() for tick in last.get_xticklabels()] == list(STIFFNESS)
    plot_uncertainty(model, {"t": (0, 1), "resin": Choice(STIFFNESS), "g": (9.8, 9.8)})
    plot_leave_one_out(model)
    pyplot.close("all")


BEAM = {
    "t": Variable(20, 80, step=2.5),
    "resin": Choice(list(STIFFNESS)),
    "plies": Choice([4, 8, 12, 24]),
    "shim": (0, 1),
    "g": (9.8, 9.8),
}
BEAM_RULES = ["t <= 70 - 20*(resin == 'bmi')", "t/100 + shim <= 1"]


def beam(x):
    t, resin, plies = x
    stiffness = list(STIFFNESS.values())[int(resin)]
    return {"bow": 1 / stiffness + 20 / t, "mass": np.log(plies / 8) ** 2}


def joint(h, x):
    return h["bow"] + h["mass"] + (x[0] - 0.3) ** 2


def assert_keeps_to_the_beams_rules(X):
    for t, resin, plies, shim, g in X.tolist():
        assert t <= (50 if resin == 1 else 70) and t / 100 + shim <= 1 and t % 2.5 == 0
        assert resin in range(4) and plies in (4, 8, 12, 24) and g == 9.8


def test_a_problem_with_everything_is_solved():
    result = run(beam, Cheap(joint), BEAM, 14, [0, 1, 2], constraints=BEAM_RULES)
    assert_keeps_to_the_beams_rules(result.X)
    best = {"t": 50, "resin": "bmi", "plies": 8, "shim": pytest.approx(0.3, abs=1e-3)}
    assert result.params == best | {"g": 9.8}


def breaking(x):
    return beam(x) if x[1] != 2 else np.nan


@pytest.mark.parametrize(
    "inner, outer, budget, options",
    [
        (beam, joint, 22, {"costs": {"inner": 2, "outer": 1}}),
        (beam, joint, 7, {"noise": "learn", "constraints": [*BEAM_RULES, "mass <= 1"]}),
        (beam, joint, 7, {"acquisition": "paper"}),
        (breaking, joint, 7, {}),
        (beam, lambda h, x: [joint(h, x), -h["bow"]], 7, {"objectives": 2}),
    ],
)
def test_other_features_keep_to_the_rules(inner, outer, budget, options):
    options = {"constraints": BEAM_RULES, "n_init": 5} | options
    result = run(inner, outer, BEAM, budget, [0, 1, 2], **options)
    assert_keeps_to_the_beams_rules(result.X)
    assert {run.origin for run in result.runs} & {"local", "global"}


def test_a_batch_is_distinct_and_a_reopened_study_asks_for_the_same(tmp_path):
    path, options = tmp_path / "study.json", {"constraints": BEAM_RULES, "n_init": 5}
    result = run(beam, joint, BEAM, 5, [0, 1, 2], path=path, **options)
    twin = NestedOptimizer(BEAM, [0, 1, 2], **options)
    twin.tell(result.to_dataframe()[list(BEAM)], result.H, result.Y)
    X = NestedOptimizer.open(path).ask(2)
    assert_keeps_to_the_beams_rules(X)
    assert len(torch.cat([result.X, X]).unique(dim=0)) == 7 and X[:1].equal(twin.ask())


def test_standard_errors_allow_for_an_equality_and_a_fixed_variable():
    t = np.linspace(0, 1, 12)
    measured = 0.3 + 0.7 * t + 2 * t**2 + np.random.default_rng(0).normal(0, 0.05, 12)
    bounds = {"a": (0, 1), "b": (0, 1), "c": (2, 2)}
    result = run(
        lambda x: np.polyval(x[::-1], t),
        Misfit(measured),
        bounds,
        6,
        constraints="a + b == 1",
    )
    (a,), ((variance,),) = curve_fit(
        lambda t, a: a + (1 - a) * t + 2 * t**2, t, measured
    )
    assert result.x == pytest.approx([a, 1 - a, 2], abs=1e-5)
    assert result.fit.standard_errors == pytest.approx(
        np.sqrt([variance, variance, 0]), rel=1e-3
    )
