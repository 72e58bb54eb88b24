import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, RBFKernel
from helpers import points, runs, tensor
from reference_values import KRIGING_CASES, KRIGING_DATA
from torch.testing import assert_close

from botorch_nested import KrigingModel
from botorch_nested.numerics.gp.kernels import KERNELS


@pytest.mark.parametrize("d, kernel, trend, mean, triangle", KRIGING_CASES)
def test_matches_dicekriging(d, kernel, trend, mean, triangle):
    X, y, test_X, lengthscale, variance = map(tensor, KRIGING_DATA[d])
    model = KrigingModel(X, y[:, None], kernel=kernel, trend=trend)
    model.set_hyperparameters(lengthscale=lengthscale, variance=variance, power=1.96)
    posterior = model.posterior(test_X)
    covariance = posterior.distribution.covariance_matrix
    assert_close(posterior.mean[:, 0], tensor(mean), rtol=0, atol=1e-7)
    assert_close(
        covariance[tuple(torch.tril_indices(*covariance.shape))],
        tensor(triangle),
        rtol=0,
        atol=1e-7,
    )
    assert_close(posterior.variance[:, 0], covariance.diagonal())


@pytest.mark.parametrize(
    "name, stock",
    [
        ("gauss", RBFKernel()),
        ("exp", MaternKernel(0.5)),
        ("matern3_2", MaternKernel(1.5)),
        ("matern5_2", MaternKernel(2.5)),
    ],
)
def test_kernels_match_gpytorch(name, stock):
    X, H, _ = runs()
    model = KrigingModel(X, H, kernel=name).set_hyperparameters(
        lengthscale=0.5, variance=2
    )
    stock.double().lengthscale = tensor(0.5)
    assert_close(
        model(X).covariance_matrix[1], 2 * stock(X).to_dense(), rtol=0, atol=1e-6
    )


def test_a_given_trend_extrapolates():
    X = points(8, 1)
    model = KrigingModel(X, 2 + 3 * X.exp(), trend=torch.exp).fit()
    assert_close(model.posterior(tensor([[4.0]])).mean, 2 + 3 * tensor([[4.0]]).exp())


def test_each_output_chooses_its_own_kernel_and_trend():
    x = points(30, 1)
    model = KrigingModel(
        x, torch.cat([torch.sin(12 * x), (x - 0.5).abs(), x**2], -1)
    ).fit()
    assert model.covar_module.names[:2] == ["gauss", "matern5_2"]
    assert model.trend_size[[0, 2]].tolist() == [1, 3]


@pytest.mark.parametrize("noise", ["learn", 0.01])
def test_noise_is_filtered(noise):
    x = points(150, 1)
    truth = torch.sin(6 * x)
    model = KrigingModel(x, truth + 0.1 * torch.randn_like(x), noise=noise).fit()
    assert (model.posterior(x).mean - truth).std() < 0.04
    added = (
        model.posterior(x, observation_noise=True).variance
        - model.posterior(x).variance
    )
    assert added.mean().item() == pytest.approx(0.01, rel=0.3)


def test_leave_one_out_matches_dropping_the_row():
    X, H, _ = runs()
    model = KrigingModel(X, H, trend="linear").fit()
    posterior = model.with_rows(torch.arange(12) != 5).posterior(X[5:6])
    assert_close(
        [part[5:6] for part in model.leave_one_out()],
        [posterior.mean, posterior.variance],
    )


def test_conditioning_matches_the_gaussian_formula():
    X, _, Y = runs()
    model, new = KrigingModel(X, Y).fit(), points(2, seed=3)
    before = model.posterior(new).distribution
    mean, K = before.mean, before.covariance_matrix
    after = model.condition_on_observations(new[:1], tensor([[2.0]])).posterior(new[1:])
    assert after.mean.item() == pytest.approx(
        (mean[1] + K[0, 1] / K[0, 0] * (2 - mean[0])).item()
    )
    assert after.variance.item() == pytest.approx(
        (K[1, 1] - K[0, 1] ** 2 / K[0, 0]).item()
    )


def test_editing_the_kernel_refreshes_the_factorisation():
    X, _, Y = runs()
    model, test_X = KrigingModel(X, Y), points(3, seed=1)
    model.posterior(test_X).mean.sum()
    model.covar_module.lengthscale = tensor(0.25)
    fresh = KrigingModel(X, Y).set_hyperparameters(lengthscale=0.25)
    assert_close(model.posterior(test_X).mean, fresh.posterior(test_X).mean)


@pytest.mark.parametrize("kernel", KERNELS)
def test_paths_and_samples_have_the_posterior_moments(kernel):
    X, H, _ = runs(8)
    model = KrigingModel(X, H, kernel=kernel, trend="linear").set_hyperparameters(
        power=1.3
    )
    test_X = points(3, seed=2)
    posterior = model.posterior(test_X)
    paths = draw_matheron_paths(model, torch.Size([1000]))(test_X).mT
    for draws in (paths, posterior.rsample(torch.Size([1000]))):
        scores = (draws - posterior.mean) / posterior.variance.sqrt()
        assert scores.mean(0).abs().max() < 0.13
        assert (scores.std(0) - 1).abs().max() < 0.1


def test_subset_output_keeps_the_chosen_outputs():
    X, H, _ = runs(15)
    model = KrigingModel(X, H, noise=tensor([1e-4, 1e-2])).fit()
    x = points(4, seed=1)
    for indices in ([1], [1, 0]):
        part = model.subset_output(indices)
        assert part.num_outputs == len(indices)
        whole, found = (m.posterior(x, observation_noise=True) for m in (model, part))
        assert_close(found.mean, whole.mean[:, indices])
        assert_close(found.variance, whole.variance[:, indices])
        assert part(x).mean.shape == (len(indices), 4)
    part.fit().condition_on_observations(x, found.mean).posterior(x)
    assert model.num_outputs == 2
