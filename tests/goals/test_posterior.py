"""Posteriors, against closed forms and integration on a grid."""

import pickle
import re

import numpy as np
import pytest
from scipy import stats

from botorch_nested import (
    Choice,
    Misfit,
    NestedOptimizer,
    Uncertain,
    Variable,
    calibrate,
)
from botorch_nested.cli import main
from botorch_nested.numerics import mcmc

LEVELS = [0.05, 0.5, 0.95]
T = np.linspace(0, 2, 8)
NOISE = np.random.default_rng(0).normal(0, 0.1, len(T))


def test_a_prior_and_missing_data_give_the_conjugate_posterior(tmp_path):
    measured = np.where(T == 0, np.nan, 1.5 * T + NOISE)
    bounds, path = [Uncertain(stats.norm(1.3, 0.05))], tmp_path / "s.json"
    result = calibrate(
        lambda x: x * T, Misfit(measured, 0.1), bounds, 8, progress=False, path=path
    )
    precision = 400 + 100 * T @ T
    mean, sd = (520 + 100 * np.nansum(T * measured)) / precision, precision**-0.5
    draws = pickle.loads(pickle.dumps(result)).fit.sample(4000)
    assert draws.shape == (4000, 1)
    np.testing.assert_allclose(
        np.quantile(draws, LEVELS), stats.norm.ppf(LEVELS, mean, sd), atol=0.1 * sd
    )
    assert main(["report", str(path)]) == 0
    page = path.with_suffix(".html").read_text("utf-8")
    assert float(re.search(r"x0 = (\S+)", page)[1]) == pytest.approx(mean, abs=0.1 * sd)
    assert "Predictive band" in page and 'class="corner"' in page


def test_an_unknown_noise_level_gives_students_t():
    measured, free = 1.5 * T + NOISE, len(T) - 1
    result = calibrate(lambda x: x * T, Misfit(measured), [(0, 3)], 8, progress=False)
    found, slope = result.fit.posterior(), T @ measured / (T @ T)
    squares = np.square(measured - slope * T).sum()
    scale = np.sqrt(squares / free / (T @ T))
    np.testing.assert_allclose(
        np.quantile(found.draws, LEVELS),
        stats.t.ppf(LEVELS, free, slope, scale),
        atol=0.15 * scale,
    )
    expected = np.sqrt(squares / stats.chi2.isf(LEVELS, free))
    np.testing.assert_allclose(np.quantile(found.noise, LEVELS), expected, rtol=0.05)
    assert not found.doubts


def test_two_modes_and_a_category_get_their_weights():
    def simulate(x):
        return [x[0] ** 2 * (1 + (x[0] > 0)), 0.1 * x[1]]

    bounds = {"a": (-2, 2), "law": Choice(["first", "second"])}
    result = calibrate(simulate, Misfit([1, 0], 0.1), bounds, 30, progress=False)
    draws, grid = result.fit.sample(4000), np.linspace(-2, 2, 4001)
    density = stats.norm.pdf(grid**2 * (1 + (grid > 0)), 1, 0.1)
    assert (draws[:, 0] > 0).mean() == pytest.approx(
        density[grid > 0].sum() / density.sum(), abs=0.04
    )
    assert draws[:, 1].mean() == pytest.approx(1 / (1 + np.exp(0.5)), abs=0.03)


def test_an_emulator_that_errs_widens_the_posterior_and_says_so():
    optimizer = NestedOptimizer(
        [(0, 3)], outer=Misfit(np.sin(2 * T), 0.001), goal="posterior"
    )
    X = np.array([[0.1], [0.5], [1.0], [2.9]])
    optimizer.tell(X, np.sin(X * T))
    with pytest.warns(UserWarning, match="emulator's error"):
        draws = optimizer.result().fit.sample(500)
    assert draws.std() > 20 * 0.001 / np.linalg.norm(T * np.cos(2 * T))


def test_a_chain_that_does_not_mix_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(mcmc, "_MOST_STEPS", 50)

    def rings(Z):
        return -1e4 * np.sin(3 * np.linalg.norm(Z, axis=-1)) ** 2

    assert not mcmc.sample(rings, 3, 100, np.random.default_rng(0)).has_converged


@pytest.mark.parametrize(
    "outer, bounds, message",
    [
        (lambda h, _: 0, [(0, 1)], "needs a Misfit"),
        (Misfit(0), [Variable(0, 1, sd=1)], "as an Uncertain"),
    ],
)
def test_what_has_no_posterior_is_refused(outer, bounds, message):
    with pytest.raises(ValueError, match=message):
        calibrate(np.sin, outer, bounds)
