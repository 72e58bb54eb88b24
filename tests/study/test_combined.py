"""Equalities on outputs, and constraints on formulas of outputs and variables."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_nested import Cheap, Choice, Constraint, NestedOptimizer, minimize
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.study.constraints.expressions import as_text, parse

BOUNDS = {"a": (0.0, 2.0), "b": (0.0, 2.0)}


def told(constraints, bounds=BOUNDS, **options):
    """An optimizer with 30 random runs, and their values by name."""
    a, b, forward, back, cost = np.random.default_rng(0).uniform(0, 2, (5, 30))
    stress = np.random.default_rng(1).uniform(0, 1, (30, 3))
    optimizer = NestedOptimizer(bounds, constraints=constraints, **options)
    H = {"forward": forward, "back": back, "stress": stress}
    optimizer.tell({"a": a, "b": b}, H, {"cost": cost})
    return optimizer, H | {"a": a, "b": b, "cost": cost}


@pytest.mark.parametrize(
    "text, holds",
    [
        ("forward - back >= 0.3", lambda v: v["forward"] - v["back"] >= 0.3),
        ("back <= 0.8 * a", lambda v: v["back"] <= 0.8 * v["a"]),
        (
            "0.5 <= cost / inner.back <= 2",
            lambda v: abs(np.log2(v["cost"] / v["back"])) <= 1,
        ),
        ("stress <= a", lambda v: v["stress"].max(-1) <= v["a"]),
        (
            "stress[1] * pi > inner[0]",
            lambda v: v["stress"][:, 1] * math.pi > v["forward"],
        ),
        (
            "sqrt(forward - 1) <= 0.8",
            lambda v: (1 <= v["forward"]) & (v["forward"] <= 1.64),
        ),
        ("max(back, b)^2 <= 2", lambda v: np.maximum(v["back"], v["b"]) ** 2 <= 2),
    ],
)
def test_a_formula_marks_the_runs_that_numpy_would(text, holds, tmp_path):
    optimizer, values = told([text], path=tmp_path / "study.json")
    expected = holds(values)
    assert 0 < expected.sum() < 30
    for opened in (optimizer, NestedOptimizer.open(tmp_path / "study.json")):
        result = opened.result()
        assert result._is_feasible.tolist() == expected.tolist()
        assert result.fun == values["cost"][expected].min()


def test_a_formula_may_test_for_a_category():
    bounds = {"t": (0.0, 1.0), "metal": Choice(["steel", "it's tin"])}
    text = """stress <= 1 + 2 * (metal == "it's tin")"""
    optimizer = NestedOptimizer(bounds, constraints=[text])
    X = {"t": [0.1, 0.2, 0.3], "metal": ["steel", "it's tin", "it's tin"]}
    optimizer.tell(X, {"stress": [2.0, 2.0, 4.0]}, [1.0, 2.0, 0.0])
    assert optimizer.result().fun == 2.0


LEAVES = st.sampled_from(["a", "`b c`", "s.g[2]", "2", "1e-07", "(m == 'x')"])
FORMULAS = st.recursive(
    LEAVES,
    lambda parts: st.one_of(
        st.builds("({}) {} ({})".format, parts, st.sampled_from("+-*/^"), parts),
        st.builds("{}({})".format, st.sampled_from(["-", "abs", "log10"]), parts),
        st.builds("min({}, {})".format, parts, parts),
    ),
    max_leaves=6,
)


@given(FORMULAS)
def test_a_formula_reads_back_from_its_text(text):
    tree = parse(f"{text} <= 0")[0].left
    assert parse(f"{as_text(tree)} <= 0")[0].left == tree


@pytest.mark.parametrize(
    "text, message",
    [
        ("back - wrong <= 1", "'wrong', which is none of"),
        ("stress + pair <= 1", "arrays of the sizes"),
        ("inner[9] - back <= 1", "does not have"),
        ("a <= b <= back", "separate constraints"),
    ],
)
def test_a_formula_that_cannot_be_computed_is_refused(text, message):
    def inner(x):
        return {"back": x[0], "stress": [1, 2, 3], "pair": [1, 2]}

    with pytest.raises(ValueError, match=message):
        minimize(inner, lambda h, _: 0.0, BOUNDS, 3, constraints=text, progress=False)


def test_a_misspelt_variable_is_refused_before_any_run():
    with pytest.raises(ValueError, match="'widht', which is none of the variables"):
        NestedOptimizer({"width": (0, 1), "t": (0, 1)}, constraints="widht + t <= 1")


def test_the_model_of_a_formula_agrees_with_sampling():
    optimizer = NestedOptimizer(
        BOUNDS, constraints="cost - 2*h + a <= 1", transform=None
    )
    X = np.random.default_rng(0).uniform(0, 2, (7, 2))
    h = np.sin(3 * X[:, 0]) + X[:, 1]
    optimizer.tell(X, {"h": h}, {"cost": np.cos(2 * h)})
    surrogate: Surrogate = optimizer._goal().surrogate
    U = torch.tensor([[[0.3, 0.9]]], dtype=torch.double)
    propagator = surrogate.model.propagator()
    mixture = propagator.mixture(U, propagator.nodes(4096, U), surrogate.readout)
    generator = torch.Generator().manual_seed(0)
    normals = torch.randn(100_000, 1, 1, 2, dtype=torch.double, generator=generator)
    drawn_h, cost = propagator.sample(U, normals).reshape(-1, 2).T
    drawn = cost - 2 * drawn_h + 0.6
    assert mixture.mean[0, 0, 1].item() == pytest.approx(
        drawn.mean().item(), abs=0.02 * drawn.std().item()
    )
    assert mixture.variance[0, 0, 1].item() == pytest.approx(
        drawn.var().item(), rel=0.03
    )


@pytest.mark.parametrize("is_cheap", [False, True])
def test_the_search_ends_on_a_constraint_of_an_output_and_a_variable(is_cheap):
    def outer(h, _):
        return h["mass"]

    # The least of a + 2 b with 1 / a <= b is at a = 2 b = sqrt(2).
    result = minimize(
        lambda x: {"mass": x[0] + 2 * x[1], "stress": 1 / x[0]},
        Cheap(outer) if is_cheap else outer,
        {"a": (0.3, 3.0), "b": (0.1, 3.0)},
        18,
        constraints="stress <= b",
        progress=False,
    )
    assert 2 * math.sqrt(2) <= result.fun <= 2 * math.sqrt(2) + 2e-3


def test_a_free_input_is_chosen_to_meet_a_formula():
    result = minimize(
        lambda x: {"load": 1 + (x[0] - 0.5) ** 2},
        Cheap(lambda h, x: x[0]),
        {"a": (0.0, 1.0), "strength": (0.5, 3.0)},
        4,
        inner_dims=["a"],
        constraints="load <= 0.8 * strength",
        progress=False,
    )
    assert result.Y[:, 0].numpy() == pytest.approx(result.H[:, 0].numpy() / 0.8)


@pytest.mark.parametrize(
    "text, met",
    [
        ("passed > 0", [False, True, True]),
        ("passed >= 0", [True, True, True]),
        ("0 < passed < 2", [False, True, False]),
        ("passed * 1e30 < a * 2e30", [True, False, False]),
    ],
)
def test_a_strict_inequality_is_strict(text, met):
    optimizer = NestedOptimizer({"a": (0, 1)}, constraints=text)
    optimizer.tell([[0.1], [0.5], [1.0]], {"passed": [0, 1, 2]}, [0.0, 1.0, 2.0])
    assert optimizer.result()._is_feasible.tolist() == met


@pytest.mark.parametrize(
    "constraints",
    [
        ["gap >= 2", "gap <= 1"],
        ["gap > 1", "inner.gap <= 1"],
        ["gap[3] == 2", "gap <= 1"],
        ["2 <= a - gap <= 1"],
        [Constraint("outer", 1, low=2), "outer[1] <= 1"],
    ],
)
def test_constraints_that_contradict_each_other_are_refused(constraints):
    with pytest.raises(ValueError, match="no run can meet"):
        NestedOptimizer(BOUNDS, constraints=constraints)


def test_other_outputs_and_elements_do_not_contradict_each_other():
    constraints = ["gap[0] >= 2", "gap[1] <= 1", "inner.t >= 2", "outer.t <= 1"]
    assert len(NestedOptimizer(BOUNDS, constraints=constraints).ask()) == 1


def test_an_equality_is_a_band_of_its_tolerance():
    assert Constraint("inner", 0, equals=2, tolerance=0.5).limits == (1.5, 2.5)
    assert Constraint("inner", 0, equals=-200).limits == (-200.02, -199.98)
    assert Constraint("inner", 0, equals=0).limits == (-1e-4, 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"equals": 1, "low": 0},
        {"tolerance": 0.1, "high": 1},
        {"equals": 1, "tolerance": 0},
    ],
)
def test_an_equality_that_says_too_much_or_too_little_is_refused(options):
    with pytest.raises(ValueError, match="tolerance"):
        Constraint("inner", 0, **options)


@pytest.mark.parametrize("text", ["area == 0.9", "area - b == 0.9 - b"])
def test_the_search_meets_an_equality_at_its_optimum(text):
    result = minimize(
        lambda x: {"area": x[0] * x[1], "length": x[0] + 2 * x[1]},
        Cheap(lambda h, _: h["length"]),
        BOUNDS,
        16,
        constraints=text,
        progress=False,
    )
    assert result.x.prod() == pytest.approx(0.9, abs=1e-4)
    assert result.fun == pytest.approx(2 * math.sqrt(1.8), rel=1e-3)
