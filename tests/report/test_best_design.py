"""What is active at the best design, what it costs, and which inputs matter there."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from botorch_nested import NestedOptimizer, Stage, Variable
from botorch_nested.report.questions.trust import Grade
from botorch_nested.report.status import status_lines


def told(simulate, bounds, X, **options):
    stages = [Stage("s", list(bounds))]
    optimizer = NestedOptimizer(bounds, stages=stages, **options)
    optimizer._warns_of_disallowed_runs = False
    optimizer.tell(X, None, [simulate(*x) for x in X])
    return optimizer


def gains(findings):
    return {limit.name: limit.gain for limit in findings.limits.rows}


def test_the_gains_of_every_kind_of_limit_are_a_linear_programs_duals(
    spread, findings_of
):
    def simulate(a, b, c, d):
        profit = 9 * a + 8 * b + c - np.log(d)  # At d = 2, it falls by 0.5 per unit.
        return {"profit": profit, "load": 2 * a + b, "heat": 3 * c}

    A = [[2, 1, 0, 0], [2, 4, 0, 0], [-1, 0, 3, 0]]
    solved = linprog([-9, -8, -1, 0.5], A, [10, 16, 2], bounds=[(0, 9)] * 3 + [(2, 20)])
    findings = findings_of(
        told(
            simulate,
            dict.fromkeys("abc", (0, 9)) | {"d": Variable(2, 20, log=True)},
            np.vstack([spread(20, 4, 2, 9), solved.x]),
            maximize=True,
            constraints=[
                "load <= 10",
                "2*a + 4*b <= 16",
                "a - heat >= -2",
                "heat <= 9",
            ],
            units={"profit": "€", "load": "kN", "d": "mm"},
        )
    )
    load, linear, combined = -solved.ineqlin.marginals
    assert gains(findings) == pytest.approx(
        {
            "load ≤ 10 kN": load,
            "a - heat ≥ -2": combined,
            "constraint '2*a + 4*b <= 16'": linear,
            "the lower bound of d (2 mm)": solved.lower.marginals[3],
        },
        rel=0.01,
    )
    text = " ".join(status_lines(findings.subject, width=999))
    assert f"Relaxing load ≤ 10 kN would raise profit by {load:.2g} € per kN." in text
    quick = " ".join(status_lines(findings.subject, width=999, quick=True))
    assert "Active: load ≤ 10 kN, a - heat ≥ -2," in quick and "Relaxing" not in quick


def beam(width, height):
    stress = 6 / (width * height**2) * np.array([0.5, 1])
    return {"mass": width * height + height**2 / 4, "stress": stress}


def lightest(limit):
    return minimize(
        lambda x: beam(*x)["mass"],
        [1, 2],
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: limit - beam(*x)["stress"]},
        tol=1e-13,
    )


BOUNDS = {"width": (0.5, 2), "height": (1, 3)}


@pytest.mark.parametrize("slack, name", [(1e-6, "2."), (0.01, "2 (nearly).")])
def test_a_gain_is_what_solving_again_gives(spread, findings_of, slack, name):
    X = np.vstack([spread(16, 2) * [1.5, 2] + [0.5, 1], lightest(2 - slack).x])
    findings = findings_of(told(beam, BOUNDS, X, constraints="stress <= 2"))
    expected = (lightest(1.99).fun - lightest(2.01).fun) / 0.02
    assert list(gains(findings).values()) == pytest.approx([expected], rel=0.02)
    assert (
        findings.limits.answer.verdict == f"Active: stress[1] (the worst of 2) ≤ {name}"
    )


def test_no_gain_is_given_away_from_the_optimum(spread, findings_of):
    X = spread(30, 2) * [1.5, 2] + [0.5, 1]
    X = np.vstack([X[X[:, 0] * X[:, 1] ** 2 < 3], [1.9, np.sqrt(3.000001 / 1.9)]])
    findings = findings_of(told(beam, BOUNDS, X, constraints="stress <= 2"))
    assert np.isnan(list(gains(findings).values())).tolist() == [True]
    assert "the design can still improve" in findings.limits.answer.grounds


def test_no_gain_is_given_if_the_runs_do_not_show_the_gradient(spread, findings_of):
    def simulate(a):
        return {"y": a + np.sin(90 * a) ** 2}

    findings = findings_of(told(simulate, {"a": (0, 1)}, np.vstack([spread(7, 1), 0])))
    assert np.isnan(gains(findings)["the lower bound of a (0)"])
    assert "do not support a figure" in findings.limits.answer.grounds
    assert findings.nearby.grade == Grade.POOR and findings.trust.answer.tone == "poor"


def test_a_limit_that_another_backs_up_gains_nothing_alone(spread, findings_of):
    X = np.vstack([spread(8, 1), 1])
    optimizer = told(lambda a: {"y": -a}, {"a": (0, 1)}, X, constraints="2 * a <= 2")
    assert list(gains(findings_of(optimizer)).values()) == [0, 0]


@pytest.mark.parametrize("constraint", ["a + b == 2", "total == 2"])
@pytest.mark.parametrize("centre, verb", [(0, "Lowering"), (2, "Raising")])
def test_an_equality_gains_in_one_direction(
    spread, findings_of, constraint, centre, verb
):
    def simulate(a, b):
        return {"y": (a - centre) ** 2 + (b - centre) ** 2, "total": a + b}

    X = np.vstack([spread(14, 2, 0, 2), [1, 1]])
    bounds = dict.fromkeys("ab", (0, 2))
    (limit,) = findings_of(
        told(simulate, bounds, X, constraints=constraint)
    ).limits.rows
    # The best y for a total of c is (c - 2 centre)^2 / 2.
    assert limit.gain == pytest.approx(2, rel=0.01) and limit.effect.startswith(verb)


def test_an_equality_that_no_run_leaves_has_no_gain(findings_of):
    a = np.linspace(0, 2, 9)
    optimizer = told(
        lambda a, b: {"y": a**2 + b**2},
        dict.fromkeys("ab", (0, 2)),
        np.c_[a, 2 - a],
        constraints="a + b == 2",
    )
    (limit,) = findings_of(optimizer).limits.rows
    assert np.isnan(limit.gain)


def test_the_inputs_that_matter_there_are_not_those_of_the_ranges(
    spread, findings_of, page_of
):
    def simulate(a, b, c):
        return {"y": 80 * a**4 + (b - 0.5) ** 2 * 4, "margin": c}

    X = np.vstack([spread(40, 3), spread(9, 3) / 8 + [0, 0.52, 0.6], [0, 0.5, 0.6]])
    bounds = dict.fromkeys("abc", (0, 1))
    findings = findings_of(told(simulate, bounds, X, constraints="margin >= 0.6"))
    assert findings.influence.answer.verdict.startswith("Above all a (")
    assert findings.nearby.answer[:2] == ("For y: b.", "For margin: c.")
    assert "design also depends on b and c." in findings.influence.answer.grounds
    profiles = {profile.column: profile for profile in findings.nearby.profiles}
    assert profiles[1].effects[0] == pytest.approx(4 * 0.05**2, rel=0.05)
    places, curves = profiles[0].places, profiles[0].curves
    assert curves[0, :, 0] == pytest.approx(80 * places**4, abs=0.4)
    # The margin is plotted against c from corner to corner, through the best design.
    paths = [a for tag, a in page_of(findings).tags if tag == "path"]
    dots = [a["d"][1:-2].split(",") for a in paths if a.get("class") == "here"]
    assert np.array(dots[3:], float) == pytest.approx(
        np.array([[100 * X[-1, column], 40] for column in profiles]), abs=0.5
    )


def test_units_and_the_start_are_stored_and_shown(page_of, tmp_path):
    path, units = tmp_path / "study.json", {"width": "mm", "mass": "kg"}
    told(beam, BOUNDS, [[2, 2], [1, 2]], title="Beam", units=units, path=path)
    NestedOptimizer.open(path).tell([2, 3], None, beam(2, 3))
    page = page_of(path)
    assert "<h1>Beam</h1>" in page.html
    assert "Since the starting design, mass went from 5 to 3 kg (-40.0%)." in page.text
    assert page.table("Input", "Value", "In run 0")["width (mm)"][:2] == ["1", "2"]
    assert page.table("Output", "Value", "In run 0")["mass (kg)"] == ["3", "5"]


def test_a_unit_of_nothing_is_not_ignored(findings_of):
    optimizer = told(beam, BOUNDS, [[2, 2]], units={"mas": "kg", "s.stress": "MPa"})
    with pytest.warns(UserWarning, match=r"units has \['mas'\].*'mass'"):
        optimizer.ask()
    subject = findings_of(optimizer).subject
    assert "units has ['mas']" in subject.remarks[0]
    assert subject.labels.heading("stress[1]") == "stress[1] (MPa)"


@pytest.mark.parametrize(
    "options", [{"title": 7}, {"units": ["m"]}, {"units": {"a": 1}}]
)
def test_a_title_and_units_are_text(options):
    with pytest.raises(ValueError, match="text"):
        NestedOptimizer({"a": (0, 1)}, **options)
