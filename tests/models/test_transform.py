"""Learned scales: what they find, and that users never have to see them."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.sampling.pathwise import draw_matheron_paths
from helpers import fitted, points, runs, sampler, tensor
from torch.testing import assert_close

from botorch_nested import (
    KrigingModel,
    LogNestedAnalyticEI,
    NestedModel,
    NetworkModel,
    Stage,
)

TEST_X = points(200, seed=5)
LEVELS = tensor([0.05, 0.5, 0.95])


def skewed_runs(n=12, seed=0):
    X, H, Y = runs(n, seed)
    return X, (1.5 * H).exp(), (2 * Y).exp()


@pytest.fixture(scope="module")
def model():
    return fitted(*skewed_runs())


def median_error(X, Y, test_X, test_Y, transform):
    gp = KrigingModel(X, Y, transform=transform).fit()
    return (gp.posterior(test_X).quantile(tensor(0.5)) - test_Y).abs().median()


@pytest.mark.parametrize("sign", [1, -1])
def test_an_output_that_spans_orders_of_magnitude_is_logged_either_way(sign):
    def f(X):
        return 5 + sign * torch.exp(3 * torch.sin(4 * X[:, :2]).sum(-1, keepdim=True))

    data = points(30)[:, :2], f(points(30)), TEST_X[:, :2], f(TEST_X)
    assert median_error(*data, "auto") < 0.1 * median_error(*data, None)


def test_an_input_that_acts_through_its_reciprocal_is_warped():
    def f(X):
        return torch.sin(0.3 / (0.05 + X[:, :1])) + X[:, 1:2] * X[:, 2:]

    data = points(40), f(points(40)), TEST_X, f(TEST_X)
    assert median_error(*data, "auto") < 0.3 * median_error(*data, None)


def test_a_distance_is_squared_about_its_tip_and_a_polynomial_is_left():
    def f(X):
        return torch.stack([7 + (X - 0.4).norm(dim=-1), X.square().sum(-1)], -1)

    gp = KrigingModel(points(25), f(points(25)), transform="auto").fit()
    assert_close(gp.posterior(TEST_X).mean, f(TEST_X), rtol=0, atol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_clipped_output_is_not_taken_for_a_step(sign):
    def f(X):
        return sign * (X[:, :1] + 0.3 * X[:, 1:2]).clamp_min(0.7)

    gp = KrigingModel(points(24), f(points(24)), transform="auto").fit()
    errors = gp.posterior(TEST_X).mean - f(TEST_X)
    assert errors.square().mean().sqrt() < 0.2 * f(TEST_X).std()


def test_log_is_a_plain_model_of_the_logarithm():
    X, H, _ = skewed_runs()
    logged, plain = KrigingModel(X, H, transform="log"), KrigingModel(X, H.log())
    gain = (H.amax(0) - H.amin(0)) / (H.amax(0) / H.amin(0)).log()
    logged.set_hyperparameters(lengthscale=0.5, variance=gain**2)
    plain.set_hyperparameters(lengthscale=0.5, variance=1.0)
    normal, found = plain.posterior(TEST_X), logged.posterior(TEST_X)
    expected = torch.distributions.LogNormal(normal.mean, normal.variance.sqrt())
    assert_close([found.mean, found.variance], [expected.mean, expected.variance])
    assert_close(found.quantile(LEVELS), expected.icdf(LEVELS[:, None, None]))
    assert_close(found.density(tensor(2.0)), expected.log_prob(tensor(2.0)).exp())
    assert (logged.fit().posterior(TEST_X[:, None]).rsample(torch.Size([99])) > 0).all()


def test_the_stage_models_answer_in_the_users_units(model):
    X, H, Y = skewed_runs()
    assert model.inner.predictor.output_warp and model.outer.predictor.output_warp
    assert torch.equal(model.inner.train_Y, H) and torch.equal(model.outer.train_Y, Y)
    assert_close(model.inner.posterior(X[:, :2]).mean, H, rtol=1e-4, atol=0)
    Z = torch.cat([H, X[:, 2:]], -1)
    assert_close(model.outer.posterior(Z).mean, Y, rtol=1e-4, atol=0)
    assert model.outer.posterior(-Z).variance.isfinite().all()

    posterior = model.inner.posterior(TEST_X[:3, :2])
    draws = sampler(2**14)(posterior)
    assert_close(posterior.mean, draws.mean(0), rtol=2e-3, atol=0)
    assert_close(posterior.variance, draws.var(0), rtol=0.02, atol=0)
    assert_close(
        posterior.quantile(LEVELS), draws.quantile(LEVELS, 0), rtol=3e-3, atol=0
    )
    gaussian = posterior.distribution
    assert_close(
        [gaussian.mean, gaussian.variance], [posterior.mean, posterior.variance]
    )
    total = ScalarizedPosteriorTransform(tensor([1.0, 2.0]))
    summed = model.inner.posterior(TEST_X[:3, :2], posterior_transform=total)
    assert_close(summed.mean[:, 0], posterior.mean @ total.weights)
    assert (
        LogExpectedImprovement(model.outer, Y.max())(Z[:, None] + 0.1).isfinite().all()
    )


def test_leaving_one_out_is_predicting_without_it():
    # Under a rough kernel, the nugget is no part of the variance to speak of.
    X, inner = skewed_runs()[0], fitted(*skewed_runs(), kernel="matern3_2").inner
    expected = inner.with_rows(torch.arange(12) != 3).posterior(X[3:4, :2])
    mean, variance = (table[3:4] for table in inner.leave_one_out())
    assert_close(
        [mean, variance], [expected.mean, expected.variance], rtol=1e-3, atol=0
    )


@pytest.mark.parametrize("weights", [[1, 0, 0], [-3, 0, 0], [0, 0, 2], [1, 1, 0]])
def test_every_reading_of_the_posterior_agrees_with_its_samples(model, weights):
    total = ScalarizedPosteriorTransform(tensor(weights), offset=4.0)
    posterior = model.with_intermediates().posterior(
        TEST_X[:3], posterior_transform=total
    )
    draws = sampler(2**14)(posterior)
    assert ((posterior.mean - draws.mean(0)).abs() < 0.03 * draws.std(0)).all()
    if weights != [1, 1, 0]:  # A sum only has the moments of its last stage.
        quantiles = posterior.quantile(LEVELS)
        below = (draws < quantiles[:, None]).double().mean(1)
        assert (below - LEVELS[:, None, None]).abs().max() < 0.01
        assert_close(posterior.cdf(quantiles[1]), torch.full((3, 1), 0.5).double())


def test_the_density_is_the_derivative_of_the_cdf(model):
    posterior = model.posterior(TEST_X[:1])
    grid = torch.linspace(*posterior.quantile(tensor([0.1, 0.9])).flatten(), 200)
    area = torch.trapezoid(posterior.density(grid.double()).flatten(), grid)
    assert area.item() == pytest.approx(0.8, abs=0.01)


def test_paths_have_the_posteriors_quantiles(model):
    with torch.no_grad():
        draws = draw_matheron_paths(model, torch.Size([1000]))(TEST_X[:3])
    quantiles = model.posterior(TEST_X[:3]).quantile(LEVELS)[:, None, :, 0]
    assert ((draws < quantiles).double().mean(1) - LEVELS[:, None]).abs().max() < 0.06


def test_a_run_beyond_the_pivot_can_be_conditioned_on():
    model = fitted(*skewed_runs(), kernel="matern3_2")
    x, h, y = TEST_X[:1], tensor([[-1.0, 50.0]]), tensor([[-5.0]])
    conditioned = model.condition_on_observations(x, y, h).with_intermediates()
    median = conditioned.posterior(x).quantile(0.5)
    assert_close(median, torch.cat([y, h], -1), rtol=1e-3, atol=0)


def test_known_noise_stays_in_the_users_units():
    X, H, _ = skewed_runs(60)
    noisy = H + 0.05 * torch.randn(60, 2, generator=torch.Generator().manual_seed(0))
    gp = KrigingModel(X[:, :2], noisy, noise=0.05**2, transform="auto").fit()
    plain, seen = (gp.posterior(X[:, :2], observation_noise=v) for v in (False, True))
    assert gp.predictor.output_warp
    assert_close(seen.variance - plain.variance, torch.full_like(H, 0.05**2))
    assert 0.6 < ((plain.mean - H) / plain.variance.sqrt()).std() < 1.4


def test_learned_noise_grows_with_a_multiplicative_output():
    X = points(120, 1)
    errors = torch.randn(120, 1, generator=torch.Generator().manual_seed(0))
    Y = torch.exp(4 * X + 0.1 * errors)
    gp = KrigingModel(X, Y, noise="learn", transform="auto").fit()
    posterior = gp.posterior(tensor([[0.2], [0.9]]), observation_noise=True)
    shares = posterior.variance.sqrt() / posterior.mean
    assert_close(shares, torch.full_like(shares, 0.1), rtol=0.25, atol=0)


def test_the_warps_are_stored_with_the_model(model):
    expected = model.posterior(TEST_X[:5]).mean
    loaded = NestedModel(*skewed_runs(), [0, 1], transform=None)
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(other.posterior(TEST_X[:5]).mean, expected)
    second = model.inner.subset_output([1]).posterior(TEST_X[:, :2]).mean
    assert_close(second, model.inner.posterior(TEST_X[:, :2]).mean[:, 1:])


@pytest.mark.parametrize("form", ["exact", "full"])
@pytest.mark.parametrize("best_f", [-1e30, -1e4, 1e4, 1e30])
def test_any_best_f_gives_finite_values_and_gradients(model, form, best_f):
    acquisition = LogNestedAnalyticEI(model, best_f, maximize=False, form=form)
    for count in (2, 200):  # The NumPy route takes only the first of these.
        x = TEST_X[:count, None].clone().requires_grad_()
        value = acquisition(x)
        assert torch.autograd.grad(value.sum(), x)[0].isfinite().all()
        assert value.isfinite().all() and ((value > 0) == (best_f > 0)).all()


def test_intervals_cover_where_many_parameters_are_tuned():
    def f(X):
        a, b, c, d, e, g = X.unbind(-1)
        return ((1 + a * b) / (0.5 + c) + torch.sin(2 * d + e) * g.exp())[:, None]

    T, covered = points(300, 6, seed=99), []
    for seed in range(8):
        X = points(36, 6, seed)
        posterior = KrigingModel(X, f(X), transform="auto").fit().posterior(T[:, None])
        low, high = posterior.quantile(tensor([0.025, 0.975]))[..., 0]
        covered.append((low < f(T)) & (f(T) < high))
    assert 0.9 < torch.cat(covered).double().mean() < 0.99


def test_a_posterior_pickles(model):
    posterior = model.posterior(TEST_X[:2])
    assert torch.equal(pickle.loads(pickle.dumps(posterior)).mean, posterior.mean)


def test_each_stage_takes_its_own_transform():
    X, H, Y = skewed_runs()
    model = fitted(X, H, Y, transform={"inner": None})
    plain = KrigingModel(X[:, :2], H).fit().posterior(TEST_X[:, :2])
    assert torch.equal(model.inner.posterior(TEST_X[:, :2]).mean, plain.mean)
    assert model.posterior(TEST_X).warp is not None
    stages = [Stage("a", [0, 1]), Stage("b", [2], ["a"], transform=None)]
    network = NetworkModel(stages, X, {"a": H, "b": Y}, transform="log")
    assert [member.transform for member in network.models] == ["log", "none"]


def test_a_transform_that_cannot_apply_is_refused(model):
    X, H, Y = skewed_runs()
    with pytest.raises(ValueError, match="Unknown transform 'sqrt'. Use 'auto'"):
        NestedModel(X, H, Y, transform="sqrt")
    with pytest.raises(ValueError, match="transform names the unknown stage 'in'"):
        NestedModel(X, H, Y, transform={"in": "log"})
    with pytest.raises(ValueError, match="Stage 'inner'.*output 1 takes the value -"):
        NestedModel(X, H * tensor([1, -1]), Y, transform="log")
    with pytest.raises(ValueError, match="Stage 'outer' has transform='log'"):
        NestedModel(X, H, Y, transform="log").condition_on_observations(X, -Y, H)
