import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import sobol_indices

from botorch_nested import Cheap, Misfit, NestedOptimizer, Stage, Variable
from botorch_nested.report.questions.sampling import Sample


def effects(findings, objective=0):
    return {e.name: e for e in findings.influence.rankings[objective].effects}


def routes(findings, name):
    labels = [*(part.label for part in findings.influence.parts), "directly"]
    return dict(zip(labels, effects(findings)[name].routes, strict=True))


def test_the_indices_of_a_learned_ishigami_function_are_the_analytic_ones(
    spread, findings_of
):
    X = spread(100, 3, -np.pi, np.pi)
    H = np.c_[np.sin(X[:, 0]), np.sin(X[:, 1]) ** 2]
    Y = H[:, 0] * (1 + 0.1 * X[:, 2] ** 4) + 7 * H[:, 1]
    optimizer = NestedOptimizer([(-np.pi, np.pi)] * 3, [0, 1])
    optimizer.tell(X, H, Y)
    findings = findings_of(optimizer)
    first, second = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8
    both = 0.01 * np.pi**8 * 8 / 225
    variance = first + second + both
    found = [effects(findings)[f"x{k}"] for k in range(3)]
    alone, total = [first, second, 0], [first + both, second, both]
    assert [e.first * variance for e in found] == pytest.approx(alone, abs=0.15)
    assert [e.total * variance for e in found] == pytest.approx(total, abs=0.15)
    assert routes(findings, "x0") == pytest.approx(
        {"inner[0]": total[0] / variance, "inner[1]": 0, "directly": np.nan},
        abs=0.01,
        nan_ok=True,
    )
    answer = findings.influence.answer
    assert answer.verdict == "Above all x0 (56%), x1 (44%) and x2 (24%)."
    assert answer.grounds == (
        "On objective, x0 acts through inner[0]; x1 acts through inner[1]; x2 acts "
        "directly."
    )


def test_the_estimates_are_those_of_scipy(spread, findings_of):
    X, optimizer = spread(14, 2), NestedOptimizer([(0, 1)] * 2)
    optimizer.tell(X, X, X[:, 0] + 3 * X.prod(1))
    findings = findings_of(optimizer)
    sample, medians = Sample(findings.subject), findings.subject.emulation.medians
    points = sample.A, sample.B, *map(sample.crossed, sample.factors)
    A, B, *AB = (medians(U)["outer"].T for U in points)
    values = {"f_A": A, "f_B": B, "f_AB": np.array(AB)}
    expected = sobol_indices(func=values, n=len(sample.A))
    found = [effects(findings)[name] for name in ("x0", "x1")]
    assert [e.first for e in found] == pytest.approx(expected.first_order)
    assert [e.total for e in found] == pytest.approx(expected.total_order)


@given(st.integers(0, 10**6))
def test_the_routes_of_a_linear_chain_are_its_squared_path_products(
    spread, findings_of, seed
):
    rng = np.random.default_rng(seed)
    d, p = rng.integers(1, 4, 2)
    inner, outer, direct = (
        rng.normal(size=(d, p)),
        rng.normal(size=p),
        rng.normal(size=d),
    )
    weights = torch.tensor(np.r_[outer, direct][:, None])
    stages = [
        Stage("first", range(d)),
        Stage("last", range(d), ["first"], function=lambda z: z @ weights),
    ]
    optimizer = NestedOptimizer([(0, 1)] * d, stages=stages)
    X = spread(8, d)
    optimizer.tell(X, X @ inner)
    findings, gradient = findings_of(optimizer), inner @ outer + direct
    for k in range(d):
        effect, scale = effects(findings)[f"x{k}"], gradient @ gradient
        assert effect.total == pytest.approx(gradient[k] ** 2 / scale, abs=0.01)
        paths = np.r_[inner[k] * outer, direct[k]]
        assert effect.routes == pytest.approx(paths**2 / scale, rel=0.01, abs=0.005)


def test_routes_follow_a_chain_and_its_branches(spread, findings_of):
    stages = [
        Stage("form", ["a"]),
        Stage("cure", ["b"], ["form"]),
        Stage("paint", ["a"]),
        Stage(
            "sum", [], ["cure", "paint"], function=Cheap(lambda h, _: h.sum(1), True)
        ),
    ]
    optimizer = NestedOptimizer({"a": (0, 1), "b": (0, 1)}, stages=stages)
    a, b = spread(16, 2).T
    outputs = {"form": a**1, "cure": 3 * a + b, "paint": -2 * a}
    optimizer.tell(np.c_[a, b], {k: v[:, None] for k, v in outputs.items()})
    findings = findings_of(optimizer)
    # The sum is a + b, although each route of a is stronger than that.
    assert effects(findings)["a"].total == pytest.approx(0.5, abs=0.01)
    expected = {"form": 4.5, "cure": 4.5, "paint": 2, "directly": np.nan}
    assert routes(findings, "a") == pytest.approx(expected, abs=0.02, nan_ok=True)
    grounds = findings.influence.answer.grounds
    assert "a acts through form, then cure and through paint" in grounds


def test_a_curve_is_traced_in_stretches(spread, findings_of):
    t, X = np.linspace(0, 1, 40), spread(14, 2)
    curves = X[:, :1] * (t < 0.25) + X[:, 1:] * (t > 0.75) * 2
    optimizer = NestedOptimizer({"a": (0, 1), "b": (0, 1)}, outer=Misfit(0.0))
    optimizer.tell(X, [{"signal": curve} for curve in curves])
    findings = findings_of(optimizer)
    # The misfit is 10 a^2 + 40 b^2.
    assert routes(findings, "b") == pytest.approx(
        {"signal[0–9]": 0, "signal[10–19]": 0, "signal[20–29]": 0}
        | {"signal[30–39]": 16 / 17, "directly": np.nan},
        abs=0.01,
        nan_ok=True,
    )


def test_of_many_outputs_the_strongest_routes_are_kept(spread, findings_of):
    X, names = spread(12, 2), [f"h{k}" for k in range(11)]
    outer = Cheap(lambda h, _: h["h9"] + 2 * h["h10"], vectorized=True)
    optimizer = NestedOptimizer([(0, 1)] * 2, outer=outer)
    optimizer.tell(X, [{n: x[k % 2] + k for k, n in enumerate(names)} for x in X])
    findings = findings_of(optimizer)
    assert routes(findings, "x0")["h10"] == pytest.approx(0.8, abs=0.01)
    assert routes(findings, "x1")["h9"] == pytest.approx(0.2, abs=0.01)
    assert "leave out 3 weaker" in findings.influence.notes[0]


def test_inputs_are_spread_on_their_own_scales(spread, findings_of):
    bounds = {"n": Variable(0, 1, integer=True), "k": Variable(1, np.e, log=True)}
    outer = Cheap(lambda h, _: h[:, 0], vectorized=True)
    optimizer = NestedOptimizer(bounds, outer=outer)
    n, u = spread(16, 2).T
    optimizer.tell(np.c_[n.round(), np.exp(u)], (n.round() + u)[:, None])
    # A coin has the variance 1/4, and log k has 1/12.
    assert effects(findings_of(optimizer))["n"].total == pytest.approx(0.75, abs=0.01)


def test_outputs_that_move_together_make_the_routes_uncertain(spread, findings_of):
    X, optimizer = spread(14, 2), NestedOptimizer([(0, 1)] * 2)
    optimizer.tell(X, np.c_[X.sum(1), 2 * X.sum(1)], X.sum(1))
    influence = findings_of(optimizer).influence
    assert "routes are less certain" in influence.answer.grounds
    assert "stage outer reads move together" in influence.notes[0]


@pytest.mark.parametrize("edge, note", [(0.8, "no value in 20%"), (0.05, None)])
def test_designs_without_a_value_are_left_out(spread, findings_of, edge, note):
    outer = Cheap(lambda h, _: np.where(h[:, 0] < edge, h[:, 1], np.nan), True)
    optimizer = NestedOptimizer([(0, 1)] * 2, outer=outer)
    X = spread(16, 2) * [edge, 1]
    optimizer.tell(X, X)
    findings = findings_of(optimizer)
    if note is None:
        assert findings.influence.answer.verdict == "It cannot be said."
    else:
        assert note in findings.influence.notes[0]
        assert effects(findings)["x1"].total == pytest.approx(1, abs=0.03)


def test_a_constant_objective_has_no_input_that_matters(history, findings_of):
    answer = findings_of(history([3.0] * 12)).influence.answer
    assert answer.verdict == "None changes objective."


def test_a_lost_function_is_learned_from_its_results(spread, findings_of, tmp_path):
    path, X = tmp_path / "study.json", spread(20, 2)
    outer = Cheap(lambda h, _: h[0] + 2 * h[1])
    NestedOptimizer([(0, 1)] * 2, outer=outer, path=path).tell(X, X)
    findings = findings_of(path)
    assert effects(findings)["x1"].total == pytest.approx(0.8, abs=0.01)
    assert "function of stage outer is not stored" in findings.influence.notes[0]


def test_a_lost_function_with_its_own_inputs_is_not_guessed(
    spread, findings_of, page_of, tmp_path
):
    path, X = tmp_path / "study.json", spread(12, 3)
    outer = Cheap(lambda h, x: h[:, 0] + (x[:, 0] - 0.5) ** 2, vectorized=True)
    bounds = {"a": (0, 1), "b": (0, 1), "trim": (0, 1)}
    optimizer = NestedOptimizer(bounds, ["a", "b"], outer=outer, path=path)
    optimizer.tell(X, X[:, :1] + 3 * X[:, 1:2])
    findings = findings_of(path)
    influence = findings.influence
    assert influence.answer.verdict == "For objective, the file alone cannot say."
    assert "only the best trim" in influence.answer.grounds and not influence.rankings
    assert [quantity.label for quantity in findings.nearby.quantities] == ["inner"]
    effects = {
        profile.column: profile.effects[0] for profile in findings.nearby.profiles
    }
    assert effects == pytest.approx({0: 0.05, 1: 0.15, 2: 0}, abs=1e-3)
    assert f"{optimizer.result().fun:.6g}" in page_of(findings).text


def test_the_emulator_gives_the_medians_of_the_model(spread, findings_of):
    X, optimizer = spread(12, 2), NestedOptimizer([(0, 1)] * 2)
    optimizer.tell(X, np.sin(4 * X), np.sin(4 * X).prod(1))
    emulator = findings_of(optimizer).subject.emulation
    U = np.random.default_rng(0).random((7, 2))
    half = torch.tensor(0.5)
    h = emulator.model["inner"].posterior(torch.tensor(U)[None]).quantile(half)
    y = emulator.model["outer"].posterior(h).quantile(half)
    torch.testing.assert_close(torch.tensor(emulator.medians(U)["outer"]), y[0])
