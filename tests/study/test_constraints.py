"""Constraints: how they are read, and the points that are found within them."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.spatial.distance import cdist

from botorch_nested import Choice, Constraint, NestedOptimizer, Variable, minimize
from botorch_nested.study.constraints.reading import read_constraints
from botorch_nested.study.constraints.repair import project
from botorch_nested.study.constraints.sampling import even_sample
from botorch_nested.study.space import Space

CUBE = dict.fromkeys("abc", (0.0, 1.0))
MIXTURE = "a + b + c == 1"


def parsed(bounds, *constraints):
    return read_constraints(constraints, Space(bounds), ["inner", "outer"])[1]


@pytest.mark.parametrize(
    "text, holds",
    [
        ("a - 2*b >= -0.3", lambda a, b, c: a - 2 * b >= -0.3),
        ("-(a + 1)/2 < c*3 - 1.5e0", lambda a, b, c: -(a + 1) / 2 < c * 3 - 1.5),
        ("0.2 ≤ a − b ≤ .5", lambda a, b, c: 0.2 <= a - b <= 0.5),
        ("a > b > c", lambda a, b, c: a > b > c),
        ("-a^2 + 2*b**2 <= c/a", lambda a, b, c: -(a**2) + 2 * b**2 <= c / a),
        ("sqrt(a - b) <= 0.5", lambda a, b, c: 0 <= a - b <= 0.25),
        ("max(a, b, c) <= sin(pi*a)", lambda *x: max(x) <= math.sin(math.pi * x[0])),
    ],
)
def test_text_means_what_python_would_make_of_it(text, holds):
    X = np.random.default_rng(0).random((200, 3))
    assert parsed(CUBE, text).allows(X).tolist() == [holds(*x) for x in X]


def test_any_name_can_be_written():
    bounds = {"yield": (0, 1), "wall (mm)": (0, 1), "Größe": (0, 1), "e": (0, 1)}
    constraints = parsed(bounds, "yield + 2*`wall (mm)` - Größe + 1e1*e <= 1")
    assert constraints.weights.tolist() == [[1, 2, -1, 10]]
    assert parsed([(0, 1)] * 2, "x0 <= 3*x[1]").weights.tolist() == [[1, -3]]


def test_text_is_never_run(tmp_path):
    path = tmp_path / "made"
    for text in (f"open({str(path)!r}, 'w') <= 1", "a.__class__() <= 1", "[a][0] <= 1"):
        with pytest.raises(ValueError, match="Cannot read"):
            parsed(CUBE, text)
    assert not path.exists()


@pytest.mark.parametrize(
    "constraint, message",
    [
        ("a + b", "Cannot read"),
        ("2a <= 1", "Cannot read"),
        ("a != b", "Cannot read"),
        ("a <= 1 and b <= 1", "Cannot read"),
        ("a <= 1 # + b", "Cannot read"),
        ("(" * 500 + "a" + ")" * 500 + " <= 1", "Cannot read"),
        ("a <= 9**9**9", "not finite"),
        ("a/0 <= 1", "not finite"),
        ("1 <= 2", "reads no variable"),
        ("a + A <= 1", "reads 'A'"),
        ("gap - gap <= 1", "cancels out"),
        ("a*b == 0.1", "must be linear"),
        ("a + resin <= 1", "arithmetic on the categories"),
        ("a <= (resin == 'wood')", "no category of 'resin'"),
        (LinearConstraint([1, 1], 0, 1), "a column for each"),
        (LinearConstraint([1, 1, 0, 0]), "constrains nothing"),
        (LinearConstraint([0, 0, 0, 1], ub=1), "arithmetic on the categories"),
        (NonlinearConstraint(np.sum, 1, 1), "must be linear"),
        (NonlinearConstraint(np.sin, [0, 0], 1), "gives 4 values"),
        (NonlinearConstraint(lambda x: x[0] > 0, 0, 1), "Return numbers"),
        ({"type": "ineq", "fun": np.sum}, "older form"),
        (np.sum, "Give text"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "",
)
def test_a_bad_constraint_is_refused(constraint, message):
    with pytest.raises((TypeError, ValueError), match=message):
        NestedOptimizer(
            CUBE | {"resin": Choice(["epoxy", "bmi"])}, constraints=[constraint]
        )


@pytest.mark.parametrize(
    "bounds, constraints, message",
    [
        (
            CUBE,
            ["a >= 0.7", "c <= a", "a + b <= 0.6"],
            "meets 'a >= 0.7' and 'a . b <= 0.6'",
        ),
        (CUBE, ["a + b + c == 3.001"], "No point was found"),
        (CUBE, ["a^2 + b^2 >= 2.1"], "No point was found"),
        (
            dict.fromkeys("abc", Variable(0, 1, step=0.2)),
            ["a + b + c == 0.5"],
            "No point",
        ),
        (
            dict.fromkeys("abc", Variable(0, 99, integer=True)),
            ["4*a + 6*b == 51"],
            "No point",
        ),
    ],
)
def test_constraints_that_allow_nothing_are_refused(
    bounds, constraints, message, tmp_path
):
    with pytest.raises(ValueError, match=message):
        NestedOptimizer(bounds, constraints=constraints, path=tmp_path / "study.json")
    assert not (tmp_path / "study.json").exists()


@given(st.integers(0, 10**6))
def test_a_projection_is_the_one_that_slsqp_finds(seed):
    rng = np.random.default_rng(seed)
    A, inside, x = rng.normal(size=(4, 5)), rng.random(5), rng.random(5)
    equality = LinearConstraint(A[0], A[0] @ inside, A[0] @ inside)
    sides = LinearConstraint(A[1:], ub=A[1:] @ inside + 0.05)
    expected = optimize.minimize(
        lambda y: (y - x) @ (y - x),
        inside,
        jac=lambda y: 2 * (y - x),
        bounds=[(0, 1)] * 5,
        constraints=[equality, sides],
        tol=1e-13,
    ).x
    constraints = parsed([(0, 1)] * 5, equality, sides)
    (found,) = project(constraints, x[None], np.zeros((1, 5)), np.ones((1, 5)))
    assert found == pytest.approx(expected, abs=1e-6)
    assert (sides.A @ found <= sides.ub).all()


@pytest.mark.parametrize("d", [3, 8])
def test_samples_of_a_simplex_are_uniform(d):
    constraints = parsed([(0, 1)] * d, LinearConstraint(np.ones(d), 1, 1))
    X = even_sample(constraints, 512, np.random.default_rng(0))
    assert len(X) == 512 and np.abs(X.sum(-1) - 1).max() < 1e-13
    assert stats.kstest(X[:, 0], stats.beta(1, d - 1).cdf).pvalue > 0.01


@pytest.mark.parametrize("d, n", [(3, 12), (6, 6)])
def test_a_design_covers_a_simplex_better_than_nearly_any_random_one(d, n):
    constraint, rng = LinearConstraint(np.ones(d), 1, 1), np.random.default_rng(0)
    X = NestedOptimizer([(0, 1)] * d, constraints=constraint, n_init=n).ask(n).numpy()
    probes = rng.dirichlet(np.ones(d), 2000)
    designs = [X, *rng.dirichlet(np.ones(d), (100, n))]
    ours, *random = (cdist(probes, design).min(-1).mean() for design in designs)
    assert ours < np.quantile(random, 0.05)
    assert np.linalg.matrix_rank(X) == d


@pytest.mark.parametrize(
    "variable, constraints, holds",
    [
        ((0, 1), ["a + b <= 1", "a + b >= 1"], lambda a, b, c: abs(a + b - 1) < 1e-13),
        ((0, 1), [MIXTURE, "2*a + 2*b + 2*c = 2"], lambda *x: abs(sum(x) - 1) < 1e-12),
        ((0, 1), ["a + b + c <= 1e-4"], lambda *x: sum(x) <= 1e-4),
        (
            (-1, 1),
            ["(a - 0.9)^2 + b^2 <= 1e-4"],
            lambda a, b, c: math.hypot(a - 0.9, b) <= 0.01,
        ),
        (Variable(1e-6, 1, log=True), [MIXTURE], lambda *x: abs(sum(x) - 1) < 1e-12),
        (Variable(0, 1, step=0.01), [MIXTURE], lambda *x: abs(sum(x) - 1) < 1e-15),
        (
            Variable(0, 99, integer=True),
            ["a < b < c < 5"],
            lambda a, b, c: a < b < c < 5,
        ),
        (Choice([1, 2, 5, 10]), ["a*b*c >= 100"], lambda a, b, c: a * b * c >= 100),
        (
            (0, 1),
            [NonlinearConstraint(lambda x: math.log(x[0] - 0.9), -4, np.inf)],
            lambda a, b, c: a - 0.9 >= math.exp(-4),
        ),
    ],
)
def test_a_design_meets_tight_constraints(variable, constraints, holds):
    X = NestedOptimizer(dict.fromkeys("abc", variable), constraints=constraints).ask(4)
    assert all(holds(*x) for x in X.tolist()) and len(X.unique(dim=0)) == 4


def test_a_solution_that_rounding_misses_is_found():
    bounds = dict.fromkeys("ab", Variable(0, 5000, integer=True))
    optimizer = NestedOptimizer(
        bounds, constraints="1009*a + 2003*b == 1261131", n_init=1
    )
    expected = [
        [a, b]
        for a in range(5001)
        for b in [(1261131 - 1009 * a) / 2003]
        if b >= 0 == b % 1
    ]
    assert optimizer.ask().tolist() == expected


def test_a_discrete_mixture_is_run_once_at_every_point():
    bounds = dict.fromkeys("abc", Variable(0, 1, step=0.5))
    result = minimize(
        np.sin, lambda h, _: h[0], bounds, constraints=MIXTURE, progress=False
    )
    expected = [x for x in itertools.product([0, 0.5, 1], repeat=3) if sum(x) == 1]
    assert sorted(run.x for run in result.runs) == expected
    assert result.stopped_by == "exhausted"


def test_a_run_that_breaks_a_constraint_is_not_the_best_but_a_rounded_one_may_be():
    optimizer = NestedOptimizer(CUBE, constraints=[MIXTURE, "a <= 0.5"])
    optimizer.tell([0.333, 0.333, 0.333], [0], [5])
    for x, constraint in (
        ([0.5, 0.3, 0.22], "a . b . c == 1"),
        ([0.51, 0.49, 0], "a <= 0.5"),
    ):
        with pytest.warns(UserWarning, match=f"breaks the constraint '{constraint}'"):
            optimizer.tell(x, [0], [1])
    assert optimizer.result().fun == 5


def test_points_to_run_and_candidates_meet_the_constraints():
    points = [[0.9, 0.9, 0], [0.1, 0.2, 0.3]]
    optimizer = NestedOptimizer(CUBE, constraints="a + b <= 1", candidates=points)
    assert optimizer.ask().tolist() == points[1:]
    with pytest.raises(ValueError, match="Every candidate breaks"):
        NestedOptimizer(CUBE, constraints="a + b <= 0.1", candidates=points)
    with pytest.raises(ValueError, match="Row 0 of initial breaks"):
        minimize(np.sin, np.append, CUBE, constraints="a + b <= 1", initial=points)


def test_a_file_keeps_its_input_constraints(tmp_path):
    path, matrix = tmp_path / "study.json", sparse.csr_array([[1, -1, 0]])
    constraints = [MIXTURE, "a*b <= 0.05", LinearConstraint(matrix, lb=0.1)]
    NestedOptimizer(CUBE, constraints=constraints, path=path).ask(2)
    expected = NestedOptimizer(CUBE, constraints=constraints).ask(4)[2:]
    assert NestedOptimizer.open(path).ask().equal(expected[:1])
    assert (
        NestedOptimizer(CUBE, constraints=constraints, path=path)
        .ask()
        .equal(expected[1:])
    )


def test_a_function_has_to_be_passed_again(tmp_path):
    options = {"constraints": NonlinearConstraint(np.sum, 0, 1), "path": tmp_path / "s"}
    NestedOptimizer(CUBE, **options).ask()
    with pytest.raises(ValueError, match="Pass its constraints again"):
        NestedOptimizer.open(options["path"])
    assert len(NestedOptimizer.open(**options).runs) == 1


@pytest.mark.parametrize(
    "text, expected",
    [
        ("gap <= 0.6", [Constraint("", "gap", high=0.6)]),
        ("1 - 2*inner.gap[3] <= 0", [Constraint("inner", "gap[3]", low=0.5)]),
        ("gap > 0.5", [Constraint("", "gap", low=np.nextafter(0.5, 1))]),
        (
            "0 <= outer[1] <= 2",
            [Constraint("outer", 1, low=0), Constraint("outer", 1, high=2)],
        ),
    ],
)
def test_text_constrains_an_output(text, expected):
    found, constraints = read_constraints([text], Space(CUBE), ["inner", "outer"])
    assert list(found) == expected and not constraints


def test_an_output_constraint_in_text_finds_its_stage_or_says_why_not(tmp_path):
    def best(text, Y, path=None):
        optimizer = NestedOptimizer([(0, 1)], constraints=text, path=path)
        optimizer.tell([0.1, 0.2], {"gap": [0.7, 0.5]}, Y)
        return (NestedOptimizer.open(path) if path else optimizer).result().fun

    assert best("gap <= 0.6", [1, 2], tmp_path / "study.json") == 2
    assert best("mass >= 4", {"f": [1, 2], "mass": [3, 5]}) == 2
    with pytest.raises(ValueError, match="'gpa', which is none of .*'gap'"):
        best("gpa <= 0.6", [1, 2])
    with pytest.raises(ValueError, match="as in 'inner.gap'"):
        best("gap <= 0.6", {"f": [1, 2], "gap": [0, 0]})


@pytest.mark.parametrize("name", ["widht", "Width", "widths", "wdth"])
def test_a_name_close_to_a_variables_is_questioned_before_any_run(name):
    with pytest.warns(UserWarning, match=f"'{name}', which is no .* mean 'width'"):
        NestedOptimizer({"width": (0, 1), "h1": (0, 1)}, constraints=f"{name} <= 0.5")


@pytest.mark.filterwarnings("error")
def test_an_output_with_a_name_of_its_own_or_a_stage_is_not_questioned(tmp_path):
    bounds, path = {"width": (0, 1), "h1": (0, 1)}, tmp_path / "study.json"
    NestedOptimizer(bounds, constraints=["h2 <= 1", "weight <= 1", "inner.widths <= 1"])
    with pytest.warns(UserWarning, match="'inner.widths'"):
        optimizer = NestedOptimizer(bounds, constraints="widths <= 1", path=path)
    optimizer.tell([0.5, 0.5], {"widths": 0.3}, 1.0)
    assert len(NestedOptimizer.open(path).runs) == 1


def test_a_log_variable_in_a_mixture_is_designed_over_all_its_decades():
    bounds = {"a": (0, 1), "b": (0, 1), "c": Variable(1e-6, 1e-1, log=True)}
    X = NestedOptimizer(bounds, constraints=MIXTURE, n_init=20).ask(20).numpy()
    assert X.sum(-1) == pytest.approx(1)
    assert (X[:, 2] < 1e-3).sum() >= 8  # An even design has 12 there.


def test_an_amount_that_is_switched_off_is_exactly_zero():
    bounds = dict.fromkeys("abcd", (0, 100))
    bounds |= {f"use_{name}": Variable(0, 1, integer=True) for name in "abcd"}
    constraints = ["a + b + c + d == 100", "use_a + use_b + use_c + use_d <= 2"]
    constraints += [f"{name} <= 100 * use_{name}" for name in "abcd"]
    X = NestedOptimizer(bounds, constraints=constraints).ask(6).numpy()
    assert not X[:, :4][X[:, 4:] == 0].any()


def test_a_sum_of_many_terms_is_read_and_a_deep_product_refused():
    signs = np.random.default_rng(0).choice([1, -1], 900)
    text = "a*b " + " ".join(f"{sign:+}*a*c" for sign in signs)
    constraints = parsed(CUBE, f"max({', '.join(['c'] * 1200)}, {text}) <= 0.6")
    X = np.random.default_rng(1).random((200, 3))
    a, b, c = X.T
    expected = np.maximum(c, a * b + signs.sum() * a * c) <= 0.6
    assert 0 < expected.sum() < 200 and (constraints.allows(X) == expected).all()
    with pytest.raises(ValueError, match="Cannot read"):
        parsed(CUBE, "*".join("a" * 300) + " <= 1")
