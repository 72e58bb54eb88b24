import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

from botorch_nested import Misfit, NestedOptimizer
from botorch_nested.report.questions.trust import Grade
from botorch_nested.report.status import status_lines

TIMES = np.linspace(100, 104, 40)
NOISE = np.random.default_rng(0).normal(0, 0.02, 40)


def wave(t, damping, frequency):
    return np.exp(-damping * (t - 100)) * np.cos(frequency * (t - 100))


def test_an_excellent_fit_leads_and_has_no_red_light(
    spread, findings_of, page_of, tmp_path
):
    measured, path = wave(TIMES, 0.5, 9) + NOISE, tmp_path / "fit.json"
    measured[10:15] = np.nan
    best, covariance = curve_fit(wave, TIMES, measured, [0.5, 9], nan_policy="omit")
    NestedOptimizer(
        {"damping": (0, 3), "frequency": (1, 30)},
        outer=Misfit(pd.Series(measured, pd.Index(TIMES, name="time")), 0.02),
        units={"time": "s"},
        path=path,
    ).tell(
        X := np.vstack(
            [
                spread(6, 2) * [3, 29] + [0, 1],
                best + (spread(16, 2) - 0.5) * [0.4, 3.5],
                best + (spread(6, 2) - 0.5) * 0.05,
                best,
            ]
        ),
        [wave(TIMES, *x) for x in X],
    )
    findings = findings_of(path)
    reduced = np.nansum((wave(TIMES, *best) - measured) ** 2) / 0.02**2 / (35 - 2)
    assert f"χ² is {reduced:.3g}, with 33 degrees" in findings.fit.answer.grounds
    errors = np.sqrt(covariance.diagonal())
    expected = covariance / np.outer(errors, errors)
    np.testing.assert_allclose(findings.parameters.correlations, expected, atol=0.005)
    assert f"damping = {best[0]:.4f} ± " in findings.parameters.answer.verdict
    assert findings.trust.objectives[0].grade == Grade.POOR
    tones = {key: getattr(findings, key).answer.tone for key in findings.questions}
    assert "poor" not in tones.values() and tones["fit"] == tones["trust"] == "good"
    assert findings.fit.curves[0].at.tolist() == TIMES.tolist()
    text = page_of(findings).text
    assert "time (s)" in text and "35 measurements, and 5 missing" in text
    asked = [line for line in status_lines(findings.subject) if line.endswith("?")]
    assert asked[:2] == [
        "How good is the fit?",
        "How well are the parameters determined?",
    ]


@pytest.mark.parametrize(
    "error, sd, verdict, tone, has_pattern",
    [
        (NOISE, 0.02, "Good", "good", False),
        (NOISE, 0.005, "times the stated sd", "fair", False),
        (NOISE + 0.3, 0.02, "times the stated sd", "poor", True),
        (NOISE + 0.03, 0.04, "Good", "fair", True),
        (NOISE, 1, "a standard deviation of 0.016", "good", False),
        (NOISE + 0.3, 1, "a standard deviation of 0.3", "plain", True),
    ],
)
def test_a_fit_is_judged_by_the_stated_sd_and_its_pattern(
    findings_of, error, sd, verdict, tone, has_pattern
):
    curve = wave(TIMES, 0.5, 3)
    optimizer = NestedOptimizer([(0, 1)], outer=Misfit(curve + error, sd))
    optimizer.tell([0.5], curve)
    answer = findings_of(optimizer).fit.answer
    assert verdict in answer.verdict and answer.tone == tone
    assert ("follow a pattern" in answer.grounds) == has_pattern


def test_errors_from_a_few_far_runs_are_called_rough(spread, findings_of):
    misfit, X = Misfit(wave(TIMES, 0.5, 3) + NOISE, 0.02), spread(6, 2, 0, 6)
    optimizer = NestedOptimizer([(0, 6)] * 2, outer=misfit)
    optimizer.tell(X, [wave(TIMES, *x) for x in X])
    answer = findings_of(optimizer).parameters.answer
    assert "Few runs lie near the fit" in answer.grounds and answer.tone == "fair"


def test_each_curve_has_its_own_axis(findings_of):
    at = {"flow": pd.Index([9, 3, 6], name="depth")}
    misfit = Misfit({"flow": [1, 2, 3], "temp": [4, 5], "a": 6, "b": 7}, at=at)
    optimizer = NestedOptimizer([(0, 1)], outer=misfit)
    optimizer.tell([0.5], {"b": 0, "temp": [0, 1], "flow": [7, 8, 9], "a": 0})
    curves = findings_of(optimizer).fit.curves
    assert [(c.label, c.axis, *map(list, c[2:5])) for c in curves] == [
        ("b and a", "", [0, 1], [0, 0], [7, 6]),
        ("temp", "", [0, 1], [0, 1], [4, 5]),
        ("flow", "depth", [3, 6, 9], [8, 9, 7], [2, 3, 1]),
    ]
