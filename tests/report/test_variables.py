import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from botorch_nested import Cheap, Choice, Misfit, NestedOptimizer, Variable
from botorch_nested.report.questions.sampling import Sample
from botorch_nested.report.questions.trust import Grade
from botorch_nested.report.status import status_lines
from botorch_nested.report.tables import run_states

FIRST = Cheap(lambda h, _: h[:, 0], vectorized=True)


def totals(findings):
    return {e.name: e.total for e in findings.influence.rankings[0].effects}


def test_categorical_discrete_and_fixed_variables(
    spread, findings_of, page_of, tmp_path
):
    bounds = {
        "resin": Choice(["epoxy", "<b>mi", "peek", "tar"]),
        "plies": Choice([4, 8, 24]),
        "t": Variable(0, 5, step=2.5),
        "g": (9.80665, 9.80665),
    }
    optimizer = NestedOptimizer(bounds, path=tmp_path / "study.json")
    X = np.array(
        [[r, p, t, 9.80665] for r in range(4) for p in (4, 8, 24) for t in (0, 2.5, 5)]
    )
    resin, plies, t = np.array([3, 0, 6, 3])[X[:, 0].astype(int)], X[:, 1] / 4, X[:, 2]
    h = (resin + plies + t)[:, None]
    optimizer.tell(X, h, h)
    findings = findings_of(tmp_path / "study.json")
    # Each value of a choice counts equally, however far from the others it lies.
    variances = {"resin": resin.var(), "plies": plies.var(), "t": t.var()}
    expected = {name: value / h.var() for name, value in variances.items()}
    assert totals(findings) == pytest.approx(expected, abs=0.01)
    page = page_of(findings)
    assert {k: [row[0], row[2]] for k, row in page.table("Input", "Value").items()} == {
        "Input": ["Value", "Allowed"],
        "resin": ["<b>mi", "epoxy, <b>mi, peek or tar"],
        "plies": ["4", "4, 8 or 24"],
        "t": ["0", "0 to 5, in steps of 2.5"],
        "g": ["9.80665", "fixed"],
    }
    assert page.table("Run", "State")["35"][2] == "tar"
    assert "    resin = <b>mi" in status_lines(findings.subject, quick=True)


def test_failures_are_traced_to_a_category(findings_of, page_of):
    optimizer = NestedOptimizer({"resin": Choice(["a", "b", "c"]), "t": (0, 1)})
    X = np.c_[np.arange(21) % 3, np.linspace(0, 1, 21)]
    optimizer.fail(X[X[:, 0] == 1], "It burnt")
    optimizer.tell(X[X[:, 0] != 1], X[X[:, 0] != 1, 1:], X[X[:, 0] != 1, 1])
    text = page_of(optimizer).text
    assert "all 7 runs with resin = b, and none of the other 14" in text
    assert "resin (0 is a, 1 is b, 2 is c)" in text


def test_an_equality_shares_an_effect_among_its_variables(spread, findings_of, page_of):
    bounds = dict.fromkeys("abc", (0, 1))
    optimizer = NestedOptimizer(bounds, outer=FIRST, constraints=["a + b == 1"])
    a, c = spread(14, 2).T
    optimizer.tell(np.c_[a, 1 - a, c], (2 * a + c)[:, None])
    findings = findings_of(optimizer)
    # The nearest allowed design has 2 a = 1 + a - b, in the values that were drawn.
    assert totals(findings) == pytest.approx(dict.fromkeys("abc", 1 / 3), abs=0.01)
    assert findings.trust.objectives[0].grade == Grade.GOOD
    page = page_of(findings)
    assert "100% break an input constraint" in page.text
    assert page.table("Quantity")["constraint 'a + b == 1'"] == ["met"]


@pytest.mark.parametrize("t", [(0, 1), Variable(0, 1, step=0.25)])
def test_the_indices_never_rest_on_a_forbidden_design(spread, findings_of, t):
    constraints = ["s + t <= 1", "s * t >= 0.05"]
    optimizer = NestedOptimizer(
        {"s": (0, 1), "t": t, "u": (0, 1)}, constraints=constraints
    )
    optimizer.tell([0.5, 0.5, 0.5], [1.0], 1.0)
    findings = findings_of(optimizer)
    sample, space = Sample(findings.subject), findings.subject.settings.space
    for U in (sample.A, sample.B, *map(sample.crossed, sample.factors)):
        first, second, _ = space.from_unit(U).T
        assert (first + second).max() <= 1 + 1e-9 and (first * second).min() >= 0.0499
    assert [check.state for check in findings.design.checks] == [
        "met, and active",
        "met",
    ]


def test_a_constraint_that_is_a_function_cannot_be_checked_from_the_file(
    spread, findings_of, tmp_path
):
    constraint, path = (
        NonlinearConstraint(lambda x: x[0], 0.2, 1),
        tmp_path / "study.json",
    )
    optimizer = NestedOptimizer([(0, 1)], constraints=[constraint], path=path)
    X = np.array([[0.1], [0.4], [0.6], [0.9]])
    with pytest.warns(UserWarning, match="breaks the constraint"):
        optimizer.tell(X, X, X)
    live, stored = findings_of(optimizer), findings_of(path)
    assert run_states(live.subject)[:2] == ["infeasible", "best"]
    assert live.design.answer.grounds == (
        "It is feasible: it meets the constraint. Since the starting design, which is "
        "infeasible, objective went from 0.1 to 0.4 (+300.0%)."
    )
    assert (
        "does not hold 1 constraint given as a function" in stored.design.answer.grounds
    )
    assert stored.design.answer.tone == "fair"
    assert any("designs that it forbids" in note for note in stored.influence.notes)


def test_a_fixed_variable_has_no_standard_error(spread, findings_of):
    t, X = np.linspace(0, 1, 5), np.c_[spread(8, 1), np.full(8, 2.0)]
    optimizer = NestedOptimizer({"a": (0, 1), "g": (2, 2)}, outer=Misfit(t**2))
    optimizer.tell(X, X[:, :1] * t)
    free, fixed = findings_of(optimizer).design.inputs
    assert free.error == f"± {optimizer.result().fit.standard_errors[0]:.2g}"
    assert fixed.error == "" and optimizer.result().fit.standard_errors[1] == 0


def test_a_file_shows_that_its_target_is_reached(history, findings_of, tmp_path):
    history([3, 1, 2], target=1.5, path=tmp_path / "study.json")
    remarks = findings_of(tmp_path / "study.json").subject.remarks
    assert remarks == ["The target of 1.5 is reached."]
