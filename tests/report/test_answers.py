import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit

from botorch_nested import Constraint, Misfit, NestedOptimizer
from botorch_nested.report.tables import run_states
from botorch_nested.report.wording import number

START = [9, 8, 10, 7]


@given(st.integers(0, 10**6), st.booleans())
def test_the_best_design_is_the_best_feasible_run(findings_of, seed, maximize):
    rng = np.random.default_rng(seed)
    X, H, Y = rng.random((9, 2)), rng.random((9, 1)), rng.normal(size=9)
    Y[1:][rng.random(8) < 0.3] = np.nan
    high = rng.random() ** 2
    constraints = [Constraint("inner", high=high)]
    optimizer = NestedOptimizer(
        [(0, 3)] * 2, maximize=maximize, constraints=constraints
    )
    optimizer.add_pending([3.0, 3.0])
    optimizer.tell(X, H, Y)
    findings, sign = findings_of(optimizer), -1 if maximize else 1
    done = [k for k in range(9) if not np.isnan(Y[k])]
    row = min(done, key=lambda k: (max(H[k, 0] - high, 0), sign * Y[k]))
    design = findings.design
    assert [float(s.value) for s in design.inputs] == pytest.approx(X[row], rel=1e-5)
    assert f"Run {row + 1}" in design.answer.verdict + design.answer.grounds
    assert (design.answer.verdict == "No run is feasible.") == (H[row, 0] > high)
    assert design.checks[0].is_met == (H[row, 0] <= high)
    states = run_states(findings.subject)
    assert states[0] == "pending" and states.count("failed") == 9 - len(done)
    assert states.count("infeasible") == sum(H[k, 0] > high for k in done)


def test_a_constraint_on_an_array_is_checked_at_its_worst_element(findings_of):
    constraints = [Constraint("inner", "heat", high=3.1)]
    optimizer = NestedOptimizer({"x": (1000, 1000.001)}, constraints=constraints)
    optimizer.tell([1000.0001234], {"heat": [1, 3.1000002, 2]}, 5.0)
    design = findings_of(optimizer).design
    (check,) = design.checks
    assert check.name == "heat[1] (the worst of 3)"
    assert check[1:5] == ("≤ 3.1", "3.1000002", "broken by 2e-07", False)
    assert float(design.inputs[0].value) == pytest.approx(1000.0001234, abs=1e-6)


@pytest.mark.parametrize("requirement", ["> 0", "< 2.5", "≥ 0", "≤ 0.3"])
def test_a_requirement_is_shown_as_it_was_stated(findings_of, requirement):
    optimizer = NestedOptimizer({"x": (0, 9)}, constraints=f"heat {requirement}")
    optimizer.tell([1.0], {"heat": 0.1}, 5.0)
    assert findings_of(optimizer).design.checks[0].requirement == requirement


@pytest.mark.parametrize("constraint", ["margin >= 0.3", "power + cap >= 0.5"])
def test_an_input_that_decides_feasibility_is_not_dismissed(findings_of, constraint):
    bounds = dict.fromkeys(["bias", "cap", "paint"], (0, 1))
    optimizer = NestedOptimizer(bounds, constraints=constraint)
    # The last run is the best, and has either constraint active.
    cap = 0.75 if "margin" in constraint else 0.5
    X = np.vstack([np.random.default_rng(0).random((16, 3)), [0, cap + 1e-9, 0.5]])
    optimizer.tell(X, {"power": X[:, 0], "margin": X[:, :2] @ [0.3, 0.4]}, X[:, 0])
    grounds = findings_of(optimizer).influence.answer.grounds
    assert "The best design also depends on cap." in grounds
    assert "hardly depends on paint, though a constraint may." in grounds


def test_a_formula_is_checked_as_it_was_written(findings_of):
    optimizer = NestedOptimizer({"x": (0, 9)}, constraints="heat - 2 * x >= 1.5")
    optimizer.tell([1.0], {"heat": [4, 3, 5]}, 5.0)
    (check,) = findings_of(optimizer).design.checks
    assert check[:3] == ("(heat - 2 * x)[1] (the worst of 3)", "≥ 1.5", "1")
    assert check.state == "broken by 0.5"


def test_with_noise_the_best_run_is_not_the_luckiest(history, findings_of, page_of):
    values = 4 * (np.linspace(0, 1, 21) - 0.5) ** 2
    values[3] = -0.1
    optimizer = history(values, noise={"outer": 0.05})
    findings = findings_of(optimizer)
    assert findings.subject.goal.incumbent in (9, 10)
    assert findings.progress.best[-1] == pytest.approx(optimizer.result().fun)
    assert run_states(findings.subject).index("best") in (9, 10)
    assert (
        f"{optimizer.result().fun:.6g}, by the model" in findings.design.answer.verdict
    )
    assert "may only have been lucky" in page_of(findings).text


def test_a_misfit_has_its_curve_and_standard_errors(
    spread, findings_of, page_of, tmp_path
):
    def line(t, a, b):
        return a + b * t

    t = np.linspace(0, 1, 30)
    measured = line(t, 0.4, 0.6) + np.random.default_rng(0).normal(0, 0.05, 30)
    best, covariance = curve_fit(line, t, measured)
    X, path = np.vstack([spread(9, 2), best]), tmp_path / "fit.json"
    optimizer = NestedOptimizer([(0, 1)] * 2, outer=Misfit(measured, 0.05), path=path)
    optimizer.tell(X, [line(t, *x) for x in X])
    findings = findings_of(path)
    (curve,) = findings.fit.curves
    assert curve.residuals == pytest.approx((line(t, *best) - measured) / 0.05)
    page = page_of(findings)
    errors = [page.table("Input", "Value")[name][1] for name in ("x0", "x1")]
    assert errors == [f"± {value:.2g}" for value in np.sqrt(covariance.diagonal())]
    assert "Best run and measurements" in page.text


def test_a_front_is_listed_and_its_growth_measured(history, findings_of, page_of):
    Y = [[4, 1], [5, 2], [6, 1], [2, 3], [3, 1], [3, 2], [4, 2], [5, 1], [1, 1], [3, 4]]
    findings = findings_of(history(Y, maximize=[False, True]))
    page, (high, low) = page_of(findings), findings.subject.goal.reference
    assert findings.subject.title == "Minimising objective 0, maximising objective 1"
    assert findings.design.answer.verdict == "A front of 3 designs."
    front = next(table for table in page.tables if table[0][0] == "Run")
    assert [row[0] for row in front[1:]] == ["8", "3", "9"]
    before = (high - 2) * (3 - low)
    share = 1 - before / (before + (1 - low) + (high - 3))
    assert f"added {share:.0%} of the hypervolume, and put 2 designs" in page.text
    assert len(findings.influence.rankings) == 2


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "values, verdict, grounds",
    [
        ([6, 5], "It is too early to say.", "takes 9 runs"),
        ([3, 4, 4, 4, 2, 4], "Yes.", "That is 20% of all"),
        ([8, 8, 8, 8, 7 - 1e-7], "Hardly.", "6.9999999. Runs differ"),
        ([3, 4, 4, 4, 2.99, 4], "Hardly.", "2.99. That is under 1%"),
        ([1e-3, 4, 4, 4, 1e-5, 4], "Only in the fine detail.", "1e-05"),
        ([1e-14, 4, 4, 4, 1e-16, 4], "Hardly.", "1e-16"),
        ([3, 4, 4, 4, 4, 3, 4], "No.", "run 4 in the 6 runs since"),
        ([3, 4, 4, *[np.nan] * 3], "No.", "But 3 of the last"),
    ],
)
def test_progress_is_judged_by_the_latest_runs(
    history, findings_of, sign, values, verdict, grounds
):
    optimizer = history(sign * np.array(START + values), maximize=sign < 0)
    progress = findings_of(optimizer).progress
    assert progress.answer.verdict == verdict and grounds in progress.answer.grounds
    assert progress.best == pytest.approx(optimizer.result().best_so_far.numpy())


def test_a_first_feasible_run_is_progress(history, findings_of):
    constraints = [Constraint("inner", low=0.85)]
    answer = findings_of(history(range(12), constraints=constraints)).progress.answer
    assert answer[:2] == ("Yes.", "The first feasible design came in the last 5 runs.")


@given(
    st.floats(allow_nan=False, allow_infinity=False, max_value=1e300, min_value=-1e300)
)
def test_numbers_read_back(value):
    assert float(number(value)) == pytest.approx(value, rel=1e-5, abs=1e-320)


def test_objectives_with_a_large_offset_are_told_apart(history, page_of):
    page = page_of(history([-1234.50012, -1234.50034, -1234.50023]))
    assert "Run 1, with objective = -1234.50034." in page.text
    assert page.table("Run", "State")["2"][1] == "-1234.50023"
