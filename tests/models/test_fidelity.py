import io
import math
import pickle

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.optim import optimize_acqf
from helpers import assert_gradient_matches_differences, points, sampler
from torch.testing import assert_close

from botorch_nested import (
    FidelityModel,
    KrigingModel,
    LogNestedAnalyticEI,
    NestedModel,
    fit_nested_model,
    qLogNestedExpectedImprovement,
)

GRID = torch.linspace(0.02, 0.98, 97, dtype=torch.double)[:, None]


def forrester(x):
    return (6 * x - 2) ** 2 * torch.sin(12 * x - 4)


def wave(x):
    return torch.sin(8 * math.pi * x)


# The true level and a coarse one. The first is of Forrester et al. (2007), and the
# second of Perdikaris et al. (2017).
PAIRS = {
    "linear": (forrester, lambda x: 0.5 * forrester(x) + 10 * (x - 0.5) - 5),
    "quadratic": (lambda x: (x - 2**0.5) * wave(x) ** 2, wave),
    "shifted": (wave, lambda x: 3 + wave(x + 0.025)),
    "other units": (wave, lambda x: 7 - 1e3 * wave(x)),
}


def at(x, level):
    return torch.cat([x, torch.full_like(x[..., :1], level)], -1)


def runs(true, coarse, n=12):
    """No point is run at both levels."""
    x, many = points(n, 1), torch.linspace(0, 1, 45, dtype=torch.double)[:, None]
    return torch.cat([at(many, 0), at(x, 1)]), torch.cat([coarse(many), true(x)])


def error(model, X, truth):
    return (model.posterior(X).mean - truth).square().mean().sqrt() / truth.std()


def fine_only(X, Y):
    return KrigingModel(X[X[:, -1] == 1, :-1], Y[X[:, -1] == 1], transform="auto").fit()


@pytest.mark.parametrize("name", PAIRS)
def test_a_coarse_level_cuts_the_error_however_it_relates(name):
    true, coarse = PAIRS[name]
    X, Y = runs(true, coarse, 7 if name == "linear" else 12)
    model = FidelityModel(X, Y).fit()
    alone = error(fine_only(X, Y), GRID, true(GRID))
    assert error(model, at(GRID, 1), true(GRID)) < min(alone / 5, 0.05)
    assert error(model, at(GRID, 0), coarse(GRID)) < 0.01
    assert_close(model.posterior(X).mean, Y, rtol=0, atol=1e-3 * Y.std())


def test_the_shift_is_the_true_one():
    model = FidelityModel(*runs(*PAIRS["shifted"])).fit()
    assert model.alignments[0].shift.tolist() == pytest.approx([-0.025, 0], abs=1e-3)


def test_a_level_of_noise_is_left_out_and_does_no_harm():
    X, Y = runs(forrester, lambda x: 10 * torch.randn_like(x))
    model = FidelityModel(X, Y).fit()
    assert not len(model.informative_levels)
    alone = error(fine_only(X, Y), GRID, forrester(GRID))
    assert error(model, at(GRID, 1), forrester(GRID)) < 1.5 * alone


def test_of_three_levels_only_the_useless_one_is_left_out():
    X, Y = runs(*PAIRS["linear"])
    junk = points(30, 1, seed=3)
    X, Y = torch.cat([X, at(junk, -1)]), torch.cat([Y, 10 * torch.randn_like(junk)])
    assert FidelityModel(X, Y).fit().informative_levels.tolist() == [0]


def curve(x, level):
    t = torch.linspace(0.1, 1, 40, dtype=x.dtype)
    exact = torch.exp(-2 * x[..., :1] * t) * torch.cos(7 * x[..., 1:2] * t)
    return exact if level else 1.2 * exact + 0.1 * t * x[..., :1]


def two_levels():
    many, few = points(50, 2), points(7, 2, seed=1)
    X = torch.cat([at(many, 0), at(few, 1)])
    H = torch.cat([curve(many, 0), curve(few, 1)])
    return X, H, (H - curve(X.new_tensor([0.4, 0.6]), 1)).square().sum(-1, keepdim=True)


def test_a_curve_is_modelled_across_the_levels():
    (X, H, _), x = two_levels(), points(100, 2, seed=2)
    alone = error(fine_only(X, H), x, curve(x, 1))
    assert error(FidelityModel(X, H).fit(), at(x, 1), curve(x, 1)) < alone / 10


@pytest.fixture(scope="module")
def nested():
    X, H, Y = two_levels()
    model = NestedModel(X, H[:, ::8], Y, target_fidelities={2: 1.0})
    return fit_nested_model(model), Y[X[:, -1] == 1].min()


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize(
    "make",
    [
        lambda m, best: LogNestedAnalyticEI(m, best, maximize=False),
        lambda m, best: LogNestedAnalyticEI(m, best, maximize=False, form="full"),
        lambda m, best: qLogNestedExpectedImprovement(m, best, maximize=False),
    ],
)
def test_optimize_acqf_finds_the_true_optimum_with_fixed_features(nested, make):
    box = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.double)
    x, _ = optimize_acqf(make(*nested), box, 1, 3, 64, fixed_features={2: 1.0})
    assert x[0].tolist() == pytest.approx([0.4, 0.6, 1.0], abs=0.1)


def test_it_is_a_stage_of_from_models_and_suits_stock_acquisitions():
    X, H, Y = two_levels()
    inner, outer = FidelityModel(X, H[:, ::8]), KrigingModel(H[:, ::8], -Y)
    model = fit_nested_model(NestedModel.from_models(inner, outer))
    acquisition = qLogExpectedImprovement(model, -1.0, sampler(32))
    near, far = acquisition(X.new_tensor([[[0.4, 0.6, 1]], [[0.9, 0.1, 1]]]))
    assert near > far + 3


def test_samples_have_the_moments_of_each_points_level_and_true_gradients():
    X, Y = runs(*PAIRS["linear"])
    model = FidelityModel(X[::4], Y[::4], transform=None).fit()
    X = torch.cat([at(GRID[[9, 50]], 1), at(GRID[[9]], 0)])
    posterior = model.posterior(X)
    draws = sampler(4096)(posterior)
    scores = (draws - posterior.mean) / posterior.variance.sqrt()
    assert scores.mean(0).abs().max() < 0.02
    assert (scores.std(0) - 1).abs().max() < 0.02
    assert (scores[:, 0] * scores[:, 2]).mean().abs() < 0.03
    assert_gradient_matches_differences(
        lambda x: model.posterior(at(x, 1)).mean.sum(), GRID[[9, 50]]
    )


def test_conditioning_on_a_coarse_run_informs_the_true_level():
    true, coarse = PAIRS["other units"]
    X, Y = runs(true, coarse)
    kept, x = (X[:, 0] - 0.5).abs() > 0.15, X.new_tensor([[0.53]])
    model = FidelityModel(X[kept], Y[kept]).fit()
    informed = model.condition_on_observations(at(x, 0), coarse(x))
    before, after = (m.posterior(at(x, 1)) for m in (model, informed))
    assert after.variance < before.variance / 10
    assert_close(after.mean, true(x), rtol=0, atol=0.01)
    assert_close(informed.posterior(at(x, 0)).mean, coarse(x), rtol=1e-4, atol=0)


def test_fantasies_and_pending_points_work_in_a_network(nested):
    model, best = nested
    X = torch.tensor([[0.2, 0.9, 0], [0.2, 0.9, 1]], dtype=torch.double)
    fantasy = model.fantasize(X[1:], sampler(3))
    assert fantasy.batch_shape == (3,)
    variances = (m.inner.posterior(X[1:]).variance.sum() for m in (fantasy, model))
    assert next(variances) < next(variances) / 10
    pending = LogNestedAnalyticEI(model, best, maximize=False, X_pending=X)
    assert pending(X[1:, None]).isfinite()


@pytest.mark.parametrize("coarse", [PAIRS["shifted"][1], torch.randn_like])
def test_a_stored_state_predicts_the_same(coarse):
    X, Y = runs(wave, coarse)
    model, file = FidelityModel(X, Y).fit(), io.BytesIO()
    torch.save(model.state_dict(), file)
    loaded = FidelityModel(X, Y)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    x = torch.cat([at(GRID, 0), at(GRID, 1)])
    for other in (loaded, pickle.loads(pickle.dumps(model)).float()):
        assert_close(other.posterior(x).mean, model.posterior(x).mean)
        assert_close(other.posterior(x).variance, model.posterior(x).variance)


@pytest.mark.parametrize(
    "options", [{"noise": "learn"}, {"noise": 0.01}, {"transform": "log"}]
)
def test_noise_and_logarithms(options):
    X, Y = runs(lambda x: 3 + wave(x), lambda x: 5 + 2 * wave(x))
    Y = Y + 0.1 * torch.randn_like(Y) * ("noise" in options)
    assert (
        error(FidelityModel(X, Y, **options).fit(), at(GRID, 1), 3 + wave(GRID)) < 0.2
    )


def test_bad_input_is_refused():
    X, Y = runs(*PAIRS["linear"])
    with pytest.raises(ValueError, match="column is 2"):
        FidelityModel(X, Y, column=2)
    with pytest.raises(ValueError, match="takes 57 values"):
        FidelityModel(X, Y, column=0)
    with pytest.raises(ValueError, match="No run is at the target"):
        FidelityModel(X, Y, target=0.5)
    with pytest.raises(ValueError, match="Map one of the 2 columns"):
        NestedModel(X, Y, Y, target_fidelities={0: 1, 1: 1})
