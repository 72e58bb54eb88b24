"""Design under uncertainty, against closed forms and Monte Carlo on the simulators."""

import pickle
import re

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.risk_measures import CVaR
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputPerturbation, Normalize
from botorch.optim import optimize_acqf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_nested import (
    Cheap,
    Choice,
    LogNestedAnalyticEI,
    NestedModel,
    NestedOptimizer,
    Uncertain,
    Variable,
    fit_nested_model,
    minimize,
)
from botorch_nested.cli import main
from botorch_nested.strategy.scenarios import Estimator

BOUNDS = {"t": Variable(0, 4, sd=0.3), "load": Uncertain(stats.norm(1, 0.4))}


def margin(x):
    return {"margin": x[0] - x[1], "mass": 2 * x[0]}


def mass(h, _):
    return h["mass"]


def run(outer=mass, budget=10, bounds=BOUNDS, inner=margin, **options):
    return minimize(inner, outer, bounds, budget, progress=False, **options)


@pytest.mark.parametrize(
    "risk, score, outer",
    [("mean", 0, mass), (0.9, 1.2816, Cheap(mass)), ("worst", 3, mass)],
)
def test_a_linear_design_is_that_of_the_closed_form(risk, score, outer):
    result = run(outer, constraints="margin >= 0", risk=risk, reliability=0.99)
    t = 1 + stats.norm.ppf(0.99) * 0.5
    assert result.params == pytest.approx({"t": t, "load": 1}, abs=0.015)
    assert result.fun == pytest.approx(2 * (result.x[0] + 0.3 * score), abs=0.005)
    (chance,) = result.risk.probabilities.values()
    assert chance.low <= stats.norm.cdf(result.x[0] - 1, 0, 0.5) <= chance.high
    assert result.feasible and result.risk.is_supported
    assert pickle.loads(pickle.dumps(result)).risk == result.risk


def test_a_broad_optimum_beats_a_deeper_narrow_one():
    def wells(x):
        return -np.exp(-((x - 0.2) ** 2) / 0.002) - 0.7 * np.exp(
            -((x - 0.7) ** 2) / 0.05
        )

    bounds = [Variable(0, 1, sd=0.06)]
    result = run(lambda h, _: -h[0], 16, bounds, wells, maximize=True)
    assert result.x == pytest.approx([0.7], abs=0.02)
    assert result.fun == pytest.approx(0.7 / np.sqrt(1 + 2 * 0.06**2 / 0.05), abs=0.01)


def test_categories_a_discrete_load_and_failures():
    def inner(x):
        t, resin, load = x
        return np.nan if t < 0.15 else (t - 0.2 * load) ** 2 + [0.3, 0, 0.5][int(resin)]

    bounds = {"t": Variable(0, 1, sd=0.02), "resin": Choice(["a", "b", "c"])}
    bounds["load"] = Uncertain(stats.binom(4, 0.6))
    result = run(Cheap(lambda h, _: h[..., 0], vectorized=True), 26, bounds, inner)
    assert result.params["resin"] == "b"
    assert result.x[0] == pytest.approx(0.48, abs=0.03)
    assert result.fun == pytest.approx(0.04 * 0.96 + 0.02**2, abs=0.005)
    assert set(result.X[:, 2].tolist()) <= {0, 1, 2, 3, 4}


def test_it_says_when_nothing_is_reliable_or_supported():
    result = run(budget=6, constraints="margin >= 2.9")
    assert not result.feasible and not result.risk.is_supported
    assert "no design was found" in repr(result) and "Too few runs" in repr(result)


def test_a_study_file_holds_any_distribution_and_goes_on(tmp_path):
    skewed = stats.rv_histogram(([1, 3, 1, 1], [0, 1, 2, 4, 8]), density=False)
    bounds, path = BOUNDS | {"load": Uncertain(skewed)}, tmp_path / "s.json"
    run(budget=6, bounds=bounds, path=path, risk=0.8)
    expected = run(budget=7, bounds=bounds, risk=0.8).X[-1:]
    optimizer = NestedOptimizer.open(path)
    assert torch.equal(optimizer.ask(), expected)
    assert not torch.allclose(optimizer.ask(), expected, atol=0.01)
    assert optimizer.result().params["load"] == pytest.approx(5 / 3)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.lognorm(1),
        stats.uniform(2, 3),
        stats.poisson(3),
        stats.Normal(mu=1, sigma=2),
    ],
)
def test_stored_quantiles_are_those_of_scipy(distribution):
    levels = np.array([0.001, 0.03, 0.5, 0.8, 0.999])
    expected = (getattr(distribution, "icdf", None) or distribution.ppf)(levels)
    found = Uncertain(distribution).quantiles.at(stats.norm.ppf(levels))
    np.testing.assert_allclose(found, expected, rtol=5e-4)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([0.8, 0.9, 0.99]))
def test_a_few_weighted_scenarios_give_a_samples_quantile(seed, level):
    scores = np.random.default_rng(seed).normal(size=(8192, 1))
    rough = Estimator.rough(scores[:32], [level])
    estimator = rough.with_tails(scores[None], scores, scores[:32], [0])
    assert estimator(estimator.scores) == pytest.approx(
        np.quantile(scores, level), abs=0.06
    )
    np.testing.assert_allclose(estimator.weights.sum(0), 1)


@pytest.mark.parametrize(
    "bounds, options, message",
    [
        ({"t": (0, 1)}, {"risk": "mean"}, "needs an sd"),
        ({"t": Variable(0, 4, sd=-1)}, {}, "positive"),
        ({"t": Variable(0, 4, integer=True, sd=1)}, {}, "continuous"),
        ({"t": stats.norm()}, {}, "Write Uncertain"),
        (BOUNDS, {"risk": 95}, '"mean", "worst", or'),
        (BOUNDS, {"reliability": 1}, "0.9999"),
        (BOUNDS, {"objectives": 2}, "one objective"),
        (BOUNDS, {"patience": 5}, "means nothing"),
        (BOUNDS, {"constraints": "t + load <= 3"}, "cannot read an Uncertain"),
        (BOUNDS, {"candidates": [[1, 1]]}, "candidates"),
    ],
)
def test_what_cannot_work_is_refused(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        NestedOptimizer(bounds, **options)


@pytest.mark.parametrize(
    "given", [3.0, stats.norm([0, 1]), stats.gamma, stats.norm(0, -1)]
)
def test_uncertain_takes_one_distribution(given):
    with pytest.raises(TypeError, match="one-dimensional SciPy"):
        Uncertain(given)


def test_a_config_and_its_report_trace_the_scatter(tmp_path, capsys):
    (file := tmp_path / "study.toml").write_text("""
        budget = 10
        workers = 2
        minimize = "cost"
        reliability = 0.9
        constraints = "y >= 0"
        variables.t = { low = 0, high = 4, sd = 0.3 }
        variables.load = { distribution = "norm", loc = 1, scale = 0.4 }
        formulas = { cost = "2 * t + 0 * y" }
        [stages.s]
        inputs = ["t", "load"]
        command = ["{{python}}", "-S", "-c", "print('y =', {{t}} - {{load}})"]
        outputs = ["y"]""")
    assert main(["run", str(file)]) == 0
    assert "t = 1.6" in (printed := capsys.readouterr().out) and "P(y within" in printed
    assert main(["report", str(file)]) == 0
    page = file.with_suffix(".html").read_text("utf-8")
    shares = re.search(r"load through s \((\d+)%\) and t through s \((\d+)%\)", page)
    assert list(map(int, shares.groups())) == pytest.approx([64, 36], abs=5)


def test_botorchs_risk_measures_work_on_a_nested_model():
    X = torch.rand(12, 2, generator=torch.Generator().manual_seed(0)).double()
    data, shifts = (X, X.sin(), X.sin().prod(-1, True)), 0.05 * X[:4] - 0.02
    model = fit_nested_model(
        NestedModel(*data, input_transform=InputPerturbation(shifts))
    )
    plain = fit_nested_model(NestedModel(*data))
    torch.testing.assert_close(
        model.posterior(X[:1]).mean, plain.posterior(X[:1] + shifts).mean
    )
    acquisition = qLogExpectedImprovement(model, 0.5, objective=CVaR(0.5, 4))
    cube = torch.tensor([[0.0, 0], [1, 1]]).double()
    assert (optimize_acqf(acquisition, cube, 1, 2, 16)[0] > 0.9).all()
    with pytest.raises(UnsupportedError, match="risk measure"):
        LogNestedAnalyticEI(model, 0.0)
    with pytest.raises(UnsupportedError, match="pass bounds"):
        NestedModel(*data, input_transform=Normalize(2))
