from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from botorch_nested import (
    AllRunsFailedError,
    Cheap,
    Choice,
    Fidelity,
    FidelityModel,
    Misfit,
    NestedOptimizer,
    Uncertain,
    minimize,
)

MESH = Fidelity({"coarse": 0.1, "fine": 1.0})
BOUNDS = {"a": (0, 1), "b": (0, 1), "mesh": MESH}
TIMES = np.linspace(0.1, 1, 20)
BEST = 0.35, 0.6


def simulate(x):
    """The coarse mesh is too stiff, and so has its optimum elsewhere."""
    a, b, is_fine = x
    curve = np.exp(-2 * a * TIMES) * np.cos(3 * b * TIMES)
    return curve if is_fine else 0.9 * curve + 0.05 * a * TIMES


MEASURED = simulate([*BEST, 1])


def run(inner=simulate, outer=None, bounds=BOUNDS, budget=9, **options):
    outer = outer or Misfit(MEASURED)
    return minimize(inner, outer, bounds, budget, progress=False, **options)


def levels(result):
    return result.X[:, -1].numpy()


@pytest.fixture(scope="module")
def result():
    return run()


def test_the_true_optimum_is_found_for_less_than_at_one_level(result):
    assert result.params == {
        "a": pytest.approx(0.35, abs=1e-3),
        "b": pytest.approx(0.6, abs=1e-3),
        "mesh": "fine",
    }
    single = run(bounds=BOUNDS | {"mesh": (1, 1)}, budget=6)
    spent = np.cumsum(np.where(levels(result), 1, 0.1))
    assert result.best_so_far[spent <= 6][-1] < single.fun


def test_the_budget_is_a_cost_and_ends_with_a_true_run(result):
    assert result.spent == pytest.approx(np.where(levels(result), 1, 0.1).sum())
    assert 8 < result.spent <= 9 + 1e-9
    assert (levels(result)[-1], result.stopped_by) == (1, "budget")
    assert set(result.to_dataframe().mesh) == {"coarse", "fine"}


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.6), st.floats(0.05, 0.95), st.floats(1, 3.9), st.floats(1, 99))
def test_no_budget_is_overspent(low, between, budget, unit):
    costs = unit * np.array([low, low + between * (1 - low), 1])
    bounds = [(0, 1), Fidelity(dict(zip([8, 2, 0.5], costs, strict=True)))]
    outer = Cheap(lambda h, _: h[0])
    found = run(lambda x: x[:1] + x[1], outer, bounds, budget * unit)
    assert budget * unit - unit < found.spent <= budget * unit * (1 + 1e-9)
    assert found.x[-1] == 0.5


def test_only_a_true_run_is_best_or_feasible():
    optimizer = NestedOptimizer(BOUNDS, constraints="size <= 1", target=0)
    optimizer.tell({"a": 0.1, "b": 0.1, "mesh": "coarse"}, {"size": 0.5}, -5)
    assert optimizer.result().x is None
    assert "No run has succeeded at the true fidelity" in repr(optimizer)
    optimizer.tell({"a": 0.1, "b": 0.1, "mesh": "fine"}, {"size": 2.0}, 3)
    found = optimizer.result()
    assert (found.fun, found.feasible, optimizer.stopped_by) == (3, False, None)


def test_constraints_are_met_at_the_true_level_with_a_learned_outer_stage():
    def inner(x):
        stress = (1 if x[2] else 0.7) / (0.2 + x[0] * x[1] + 0.3 * x[0])
        return {"mass": x[0] + 2 * x[1], "stress": stress}

    found = run(inner, lambda h, _: h["mass"], budget=10, constraints="stress <= 1.25")
    # On the boundary b = 0.6 / a - 0.3, the mass is least at a = 1.
    assert found.feasible
    assert found.fun == pytest.approx(1.6, abs=5e-3)


def test_the_search_leaves_a_bound_on_which_only_the_coarse_optimum_lies():
    def inner(x):
        a, b, is_fine = x
        return [
            np.sin(3 * (a - 0.4)),
            b - 0.06 * is_fine + 0.1 * (1 - is_fine) * np.exp(-20 * b),
        ]

    assert run(inner, Misfit([0, 0]), budget=12).x[:2] == pytest.approx(
        [0.4, 0.06], abs=2e-3
    )


def test_a_useless_level_is_no_longer_paid_for():
    rng = np.random.default_rng(0)
    found = run(lambda x: simulate(x if x[2] else [*rng.random(2), 0]), budget=13)
    assert (levels(found)[-7:] == 1).all()
    assert found.x[:2] == pytest.approx(BEST, abs=0.01)


def test_without_a_useful_level_the_true_runs_get_the_design_of_a_single_level():
    def inner(x):
        return np.square(x[:6] - 0.4) if x[6] else np.full(6, np.nan)

    def outer(h, _):
        return h.sum()

    found = run(inner, outer, [(0, 1)] * 6 + [MESH], budget=12)
    single = run(inner, outer, [(0, 1)] * 6 + [(1, 1)], budget=7)
    assert found.X[levels(found) == 1][2:7].tolist() == single.X[2:].tolist()


@pytest.mark.parametrize("where", [lambda x: True, lambda x: x[0] < 0.5])
def test_a_coarse_failure_does_not_rule_out_the_point(where):
    def inner(x):
        return np.nan * TIMES if not x[2] and where(x) else simulate(x)

    assert run(inner, budget=13).x[:2] == pytest.approx(BEST, abs=0.01)


def test_failures_of_the_true_level_alone_stop_the_study():
    with pytest.raises(AllRunsFailedError):
        run(lambda x: np.nan * TIMES if x[2] else simulate(x), budget=30)


def test_a_failed_true_run_of_the_design_gives_way_to_the_next_best_point():
    optimizer = NestedOptimizer(BOUNDS, outer=Misfit(MEASURED), n_init=4)
    X = optimizer.ask(4)
    optimizer.tell(X, list(map(simulate, X.numpy())))
    optimizer.fail(optimizer.ask(2))
    (x,) = optimizer.ask().tolist()
    assert x[2] == 1
    assert x[:2] in X[:, :2].tolist()


def test_imported_coarse_runs_take_the_place_of_the_design():
    X = np.column_stack([np.random.default_rng(0).random((12, 2)), np.zeros(12)])
    found = run(budget=5, initial=(X, list(map(simulate, X))))
    assert levels(found)[12:14].tolist() == [1, 1]
    best = np.square(list(map(simulate, X)) - MEASURED).sum(-1).argmin()
    assert found.X[12, :2].tolist() == X[best, :2].tolist()


def test_a_resumed_study_and_ask_and_tell_go_the_same_way(result, tmp_path):
    count = len(result.runs) - 4
    path = tmp_path / "study.json"
    run(path=path, callback=lambda so_far: len(so_far.runs) >= count)
    optimizer = NestedOptimizer.open(path)
    assert optimizer._settings.space.variables["mesh"] == MESH
    assert optimizer.ask().tolist() == result.X[count, None].tolist()


def test_costs_can_be_revised_but_a_level_with_runs_stays(tmp_path):
    path = tmp_path / "study.json"
    first = run(budget=4, path=path)
    finer = BOUNDS | {"mesh": Fidelity({"coarse": 0.2, "fine": 1, "finest": 9})}
    optimizer = NestedOptimizer.open(path, bounds=finer, revise=True)
    assert optimizer.spent == pytest.approx(np.where(levels(first), 1, 0.2).sum())
    assert optimizer.result().x is None
    fewer = BOUNDS | {"mesh": Fidelity({"fine": 1, "finest": 9})}
    with pytest.raises(ValueError, match="'coarse', whose cost would be lost"):
        NestedOptimizer.open(path, bounds=fewer, revise=True)


def test_workers_a_category_and_a_free_input():
    bounds = {"kind": Choice(["p", "q"]), "z": (0, 1)} | BOUNDS

    def cost(h, z):
        return np.square(h[:-1] - MEASURED).sum() + h[-1] + (z[0] - h[0] / 2) ** 2

    with ThreadPoolExecutor(3) as pool:
        found = run(
            lambda x: np.append(simulate(x[1:]), 0.3 * x[0]),
            Cheap(cost),
            bounds,
            12,
            inner_dims=["kind", "a", "b", "mesh"],
            executor=pool,
        )
    assert found.spent <= 12 + 1e-9
    assert (found.params["kind"], found.params["mesh"]) == ("p", "fine")
    assert found.fun < 0.02


def test_the_outer_stage_may_be_the_one_with_levels():
    def outer(h, x):
        return (h[0] - 0.3) ** 2 + (h[1] - 0.2) ** 2 + (1 - x[0]) * (1 + 0.2 * h[0])

    assert run(np.square, outer, budget=9, inner_dims=["a", "b"]).fun < 1e-3


def test_each_level_is_predicted(result):
    optimizer = NestedOptimizer(BOUNDS, outer=Misfit(MEASURED))
    optimizer.tell(result.X, result.H)
    X = np.array([[0.4, 0.55, 0], [0.4, 0.55, 1]])
    curves = np.array(list(map(simulate, X)))
    misfits = np.square(curves - MEASURED).sum(-1)
    assert optimizer.predict(X)[0].numpy() == pytest.approx(misfits, rel=0.1)
    assert result.emulator(X).median.iloc[:, :-1].values == pytest.approx(
        curves, abs=5e-3
    )
    assert isinstance(optimizer.model()["inner"], FidelityModel)
    optimizer.forget(result.X[levels(result) == 0])
    with pytest.raises(ValueError, match="at the level 'coarse'"):
        optimizer.predict(X)


def test_the_report_gives_the_cost_and_the_agreement_of_each_level(result, tmp_path):
    result.report(tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text().split())
    coarse = int((levels(result) == 0).sum())
    assert f"coarse</th><td>{coarse}</td><td>0</td><td>{coarse / 10:g}</td>" in page
    assert "with a rank correlation of" in page
    assert "at the true fidelity, and" in page


@pytest.mark.parametrize(
    "given",
    [
        {"fine": 1},
        ["a", "b"],
        {"fine": 1, "coarse": 0.1},
        {"a": 0, "b": 1},
        {1: "x", 2: 3},
    ],
)
def test_bad_levels_are_refused(given):
    with pytest.raises(ValueError, match="Fidelity has"):
        Fidelity(given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": 2, "outer": np.add}, "the goal 'pareto'"),
        ({"goal": "explore"}, "the goal 'explore'"),
        ({"bounds": BOUNDS | {"load": Uncertain(norm())}}, "the goal 'risk'"),
        ({"costs": {"inner": 1}}, "with costs"),
        ({"candidates": [[0, 0, 1]]}, "with candidates"),
        ({"acquisition": "paper"}, "acquisition='paper'"),
        ({"constraints": "a + (mesh == 'fine') <= 1.5"}, "constraint that reads it"),
        ({"bounds": BOUNDS | {"step": MESH}}, "are both a Fidelity"),
        ({"inner_dims": ["a", "b"], "outer": Cheap(np.add)}, "No simulator reads"),
        ({"budget": 0.9}, "cannot pay for one run at the true level"),
        ({"initial": [[0.5, 0.5, 0.5]]}, "mesh"),
    ],
)
def test_other_combinations_are_refused_before_any_run(options, message):
    with pytest.raises(ValueError, match=message):
        run(lambda x: pytest.fail("A run was spent."), **options)
