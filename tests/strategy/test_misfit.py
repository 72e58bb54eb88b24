import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import points
from scipy.optimize import curve_fit

from botorch_nested import (
    KrigingModel,
    Misfit,
    NestedModel,
    NestedOptimizer,
    Variable,
    minimize,
)
from botorch_nested.report.subject import Subject

TIMES = np.linspace(0, 2, 30)
NOISE = np.random.default_rng(0).normal(size=30)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2]


def test_the_linear_case_matches_weighted_least_squares():
    A, sd = np.vander(TIMES, 3), 0.1 + 0.1 * TIMES
    measured = A @ [1, -2, 30] + sd * NOISE
    bounds = [(-5, 5), (-5, 5), (0, 100)]
    result = minimize(lambda x: A @ x, Misfit(measured, sd), bounds, 14, progress=False)
    weighted = A / sd[:, None]
    solution, (misfit,), *_ = np.linalg.lstsq(weighted, measured / sd, rcond=None)
    covariance = np.linalg.inv(weighted.T @ weighted) * misfit / (30 - 3)
    assert result.x == pytest.approx(solution, abs=1e-3)
    assert result.fun == pytest.approx(misfit, rel=1e-6)
    assert result.fit.curve == pytest.approx(A @ result.x, abs=1e-12)
    assert result.fit.covariance == pytest.approx(covariance, rel=1e-3)


def test_a_parameter_on_its_bound_has_the_standard_error_that_scipy_gives():
    measured, bounds = (
        decay([2, 1.3, -0.1]) + 0.02 * NOISE,
        [(0.5, 4), (0.2, 3), (0, 1)],
    )
    result = minimize(decay, Misfit(measured, 0.02), bounds, 20, progress=False)
    _, covariance = curve_fit(
        lambda _, *x: decay(x),
        TIMES,
        measured,
        [2, 1, 0.1],
        bounds=np.transpose(bounds),
    )
    assert result.x[2] == 0
    errors = np.sqrt(covariance.diagonal())
    assert result.fit.standard_errors == pytest.approx(errors, rel=0.1)


CURVES = {"temp": [1.0, 2.0], "flow": [3.0, 5.0]}


@pytest.mark.parametrize(
    "target, sd, expected",
    [
        (pd.DataFrame(CURVES), 1.0, 1 + 4 + 9 + 25),
        (pd.DataFrame(CURVES)[["flow", "temp"]], {"temp": 1, "flow": 0.5}, 5 + 136),
        ({"flow": [3, 5], "temp": 2}, 1.0, 4 + 4 + 9 + 25),
        ([1, 2, 3, 5], {"flow": [1, 5], "temp": [1, 2]}, 1 + 1 + 9 + 1),
        (pd.Series({"flow[1]": 5, "flow[0]": 3, "temp[0]": 1, "temp[1]": 2}), 1.0, 39),
        (pd.Series([1, 2, 3, 5], index=list("abcd")), 1.0, 39),
    ],
)
def test_labelled_measurements_are_matched_by_name(target, sd, expected, tmp_path):
    path = tmp_path / "fit.json"
    optimizer = NestedOptimizer([(0, 1)], outer=Misfit(target, sd), path=path)
    optimizer.tell([0.1], {"temp": [0, 0], "flow": [0, 0]})
    optimizer.tell([0.2], {"temp": [9, 9], "flow": [9, 9]})
    result = NestedOptimizer.open(path).result()
    assert result.Y[0].item() == expected
    assert (result.fit.residuals**2).sum() == result.fun
    assert result.fit.target[2:].tolist() == [3, 5]


@pytest.mark.parametrize(
    "target, message",
    [
        ({"flow": [1, 2], "tmp": [1, 2]}, "only partly match"),
        ({"flow": [1, 2, 3], "temp": 1}, "3 values of 'flow', where 2"),
    ],
)
def test_labels_that_do_not_fit_stop_the_study_at_its_first_run(
    target, message, tmp_path
):
    path = tmp_path / "fit.json"
    with pytest.raises(ValueError, match=message):
        minimize(lambda x: CURVES, Misfit(target), [(0, 1)], path=path, progress=False)
    optimizer = NestedOptimizer([(0, 1)], outer=Misfit(CURVES), path=path)
    assert [run.outputs["inner"] for run in optimizer.runs] == [(1, 2, 3, 5)]


def test_a_nonlinear_fit_matches_scipy_and_is_stored_whole(tmp_path):
    measured, path = decay([2, 1.5, 0.5]) + 0.02 * NOISE, tmp_path / "fit.json"
    bounds = [(0, 5), Variable(0.1, 10, log=True), (-1, 1)]
    minimize(decay, Misfit(measured, 0.02), bounds, 20, path=path, progress=False)
    result = pickle.loads(pickle.dumps(NestedOptimizer.open(path).result()))
    solution, covariance = curve_fit(lambda _, *x: decay(x), TIMES, measured, [1, 1, 0])
    assert result.x == pytest.approx(solution, abs=1e-3)
    errors = np.sqrt(covariance.diagonal())
    assert result.fit.standard_errors == pytest.approx(errors, rel=0.05)
    with pytest.raises(ValueError, match="other stages"):
        minimize(decay, lambda h, _: h[0], bounds, 21, path=path)


def test_parameters_that_the_data_cannot_separate_have_no_finite_error():
    def curve(x):
        return (x[0] + x[1]) * TIMES + x[2]

    misfit = Misfit(curve([0.5, 0.5, 0.3]) + 0.01 * NOISE)
    fit = minimize(curve, misfit, [(0, 1)] * 3, 16, progress=False).fit
    assert (fit.standard_errors[:2] > 1).all() and fit.standard_errors[2] < 0.01


def told_fit(function, measured, bounds, X):
    optimizer = NestedOptimizer(bounds, outer=Misfit(measured, 0.02))
    optimizer.tell(X, np.array([function(x) for x in X]))
    return optimizer.result().fit


@pytest.mark.parametrize(
    "function, lost",
    [(decay, [3]), (lambda x: decay([x[0] * x[3], x[1], x[2]]), [0, 3])],
)
def test_an_unidentifiable_parameter_leaves_the_other_errors_alone(function, lost):
    measured = decay([2, 1.3, 0.3]) + 0.02 * NOISE
    measured[5:20] = np.nan  # SciPy counts 15 - 3 degrees of freedom.
    best, covariance = curve_fit(
        lambda t, a, b, c: a * np.exp(-b * t) + c,
        TIMES,
        measured,
        [2, 1, 0],
        nan_policy="omit",
    )
    X = np.append(best, 1) + 0.3 * (points(20, 4).numpy() - 0.5)
    X[0] = *best, 1
    fit = told_fit(function, measured, [(1, 3), (0.2, 3), (0, 1), (0.5, 2)], X)
    expected = np.append(np.sqrt(covariance.diagonal()), 0)
    expected[lost] = np.inf
    assert fit.standard_errors == pytest.approx(expected, rel=0.02)
    assert np.isnan(fit.residuals).sum() == 15


def test_a_few_far_runs_give_the_error_of_a_parameter_on_its_bound():
    def curve(x):
        return x[0] * np.exp(-x[1] * np.linspace(0, 4, 25)) + x[2]

    measured = curve([2, 1.3, -0.1]) + np.random.default_rng(1).normal(0, 0.02, 25)
    bounds = [(0.5, 4), (0.2, 3), (0, 1)]
    best, covariance = curve_fit(
        lambda _, *x: curve(x), 0, measured, [2, 1, 0.1], bounds=np.transpose(bounds)
    )
    # As a search leaves them: all that are near the optimum lie on the bound.
    X = [[1.479, 2.143, 0.313], [1.945, 0.851, 0.641], [3.27, 1.798, 0.465]]
    X += [[1.734, 2.66, 0.365], [1.703, 1.578, 0.125], [3.742, 0.274, 0.074]]
    X += [[0.625, 2.927, 0.999], [3.921, 0.618, 0.882], [3.525, 2.803, 0.977]]
    X += [[3.995, 2.841, 0.007], [1.995, 1.644, 0], [1.975, 1.546, 0], [1.919, 1.53, 0]]
    near = best + (points(6).numpy() - 0.5) * [1e-3, 1e-3, 0]
    fit = told_fit(curve, measured, bounds, np.vstack([X, near, best]))
    assert fit.standard_errors == pytest.approx(covariance.diagonal() ** 0.5, rel=0.05)


def test_it_leaves_a_local_minimum():
    def wave(x):
        return np.sin(x[0] * TIMES)

    optimizer = NestedOptimizer([(1, 15)], outer=Misfit(wave([12.0])))
    for frequency in (3.9, 4.3, 4.7, 5.1):
        optimizer.tell([frequency], wave([frequency]))
    for _ in range(20):
        x = optimizer.ask()[0].numpy()
        optimizer.tell(x, wave(x))
    assert optimizer.result().x == pytest.approx([12], abs=1e-2)


def test_it_is_the_outer_stage_of_a_botorch_model():
    X, x = points(8), points(2, seed=1)
    H = torch.tensor(np.array([decay(row)[::10] for row in X.numpy()]))
    inner = KrigingModel(X, H).fit()
    model = NestedModel.from_models(inner, Misfit([1.0, 0.5, 0.2], sd=2.0))
    belief = inner.posterior(x)
    squares = (belief.mean - X.new_tensor([1.0, 0.5, 0.2])) ** 2 + belief.variance
    torch.testing.assert_close(model.posterior(x).mean[:, 0], squares.sum(-1) / 4)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([1, np.inf],), "infinite at position 1"),
        (([np.nan, np.nan],), "Every value of target is missing"),
        (([1, 2], [1, np.nan]), "sd holds nan at position 1"),
        (([1, 2], 0), "positive"),
        (([1, 2], [1, 1, 1]), "2 values but sd has 3"),
        (("data.csv",), "must be numbers"),
    ],
)
def test_bad_measurements_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Misfit(*arguments)


@pytest.mark.parametrize(
    "target",
    [
        [1, np.nan, 3],
        np.ma.masked_equal([1, -999, 3], -999),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
    ],
)
def test_a_missing_measurement_adds_nothing_to_the_misfit_or_its_gradient(target):
    H = torch.tensor([2.0, 7.0, 7.0], requires_grad=True)
    value = Misfit(target, [0.5, np.nan, 2])(H)
    assert value.item() == 4 + 4
    assert torch.autograd.grad(value, H)[0].tolist() == [8, 0, 2]


def test_a_missing_sd_is_refused_once_the_outputs_show_that_it_is_needed():
    misfit = Misfit([1, np.nan, 3, 5], {"flow": [1, np.nan], "temp": 1})
    with pytest.raises(ValueError, match="sd holds nan at position 3"):
        NestedOptimizer([(0, 1)], outer=misfit).tell([0.5], CURVES)


SECONDS = pd.Index([5, 7], name="time")


@pytest.mark.parametrize(
    "target, at, expected, names",
    [
        ([1, 2, 3, 5], [9, 8, 7, 6], [9, 8, 7, 6], {"at"}),
        (pd.Series([1, 2, 3, 5], [9, 8, 7, 6]), None, [9, 8, 7, 6], {"at"}),
        (pd.DataFrame(CURVES, SECONDS), None, [5, 7, 5, 7], {"time"}),
        (pd.DataFrame(CURVES), SECONDS, [5, 7, 5, 7], {"time"}),
        (
            {"flow": pd.Series([3, 5], SECONDS), "temp": [1, 2]},
            None,
            [np.nan, np.nan, 5, 7],
            {"time"},
        ),
        (CURVES, {"flow": SECONDS, "temp": [0, 2]}, [0, 2, 5, 7], {"time", "at"}),
    ],
)
def test_the_abscissae_are_stored_and_follow_their_measurements(
    target, at, expected, names, tmp_path
):
    path = tmp_path / "fit.json"
    NestedOptimizer([(0, 1)], outer=Misfit(target, at=at), path=path).tell([0], CURVES)
    misfit = Subject.of_file(path).settings.stages[-1].function
    assert misfit.target.tolist() == [1, 2, 3, 5]
    np.testing.assert_array_equal(misfit.at, expected)
    assert set(misfit._axes.values()) == names


@pytest.mark.parametrize("at", [[1, 2, 3], {"flwo": [1, 2]}, {"flow": [1]}])
def test_abscissae_that_do_not_fit_are_refused(at):
    with pytest.raises(ValueError, match="at has . values for"):
        Misfit(CURVES, at=at)


def test_a_curve_of_another_length_stops_the_study_and_is_kept():
    calls = []
    with pytest.raises(ValueError, match="2 measurements, but h has 30") as caught:
        minimize(
            lambda x: calls.append(x) or decay(x),
            Misfit([1, 2]),
            [(0, 1)] * 3,
            progress=False,
        )
    assert len(calls) == 1 and caught.value.result.spent == 1
    with pytest.raises(ValueError, match="reads only h"):
        minimize(decay, Misfit(0), [(0, 1)] * 3, inner_dims=[0, 1])
