import math

import pytest
import torch
from helpers import points, tensor
from scipy import optimize

from botorch_nested import KrigingModel
from botorch_nested.numerics.gp.kernels import KERNELS
from botorch_nested.numerics.gp.likelihood import Likelihood, Observations
from botorch_nested.numerics.gp.trends import independent_columns, polynomial_basis
from botorch_nested.numerics.linalg import jittered_cholesky


@pytest.mark.parametrize("known_noise", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_closed_form_gradient_matches_autograd(kernel, known_noise):
    U = points(15, 2)[None] - 0.5
    y = torch.sin(7 * U).sum(-1, keepdim=True) + 4 * U[..., :1]
    noise = torch.rand(1, 15).double() / 10 if known_noise else None
    active = torch.ones(1, 3, dtype=torch.bool)
    data = Observations(
        U, y, polynomial_basis(U, 3), active, torch.tensor([1, 3]), noise
    )
    family = torch.tensor([KERNELS.index(kernel)])
    parameters = tensor([[-1.2, -0.7, -3.0, 1.6]]).requires_grad_()
    (expected,) = torch.autograd.grad(
        Likelihood(data, family, parameters).score().loss, parameters
    )
    _, gradient, curvature = Likelihood(data, family, parameters.detach()).derivatives()
    torch.testing.assert_close(gradient, expected, rtol=1e-6, atol=1e-8)
    assert torch.linalg.eigvalsh(curvature).min() > -1e-10


@pytest.mark.parametrize("known_noise", [False, True])
@pytest.mark.parametrize("trend_size", [1, 6])
@pytest.mark.parametrize("skews", [[0.0, 0.0, 0.0], [1.3, -0.8, 2.0]])
def test_the_gradient_in_the_skews_matches_differences(skews, trend_size, known_noise):
    U = points(15, 2)[None] - 0.5
    data = Observations(
        U,
        torch.sin(7 * U).sum(-1, keepdim=True).exp().clamp_min(0.5),
        polynomial_basis(U, trend_size),
        torch.ones(1, trend_size, dtype=torch.bool),
        torch.tensor([trend_size]),
        torch.rand(1, 15).double() / 10 if known_noise else None,
        warped_inputs=torch.eye(2).double(),
        warped_outputs=torch.tensor([[True]]),
        is_polynomial=True,
    )
    family, at = [KERNELS.index("matern5_2")], tensor([[-1.2, -0.7, *skews, -3.0, 2]])
    differences = [
        Likelihood(data, family, at + step).score().loss
        - Likelihood(data, family, at - step).score().loss
        for step in 1e-5 * torch.eye(7).double()
    ]
    gradient = Likelihood(data, family, at).derivatives()[1]
    expected = torch.cat(differences, -1) / 2e-5
    torch.testing.assert_close(gradient, expected, rtol=1e-6, atol=1e-7)


def test_without_the_prior_the_fit_is_the_maximum_likelihood():
    X = points(25, 2)
    y = torch.sin(9 * X[:, 0]) * torch.cos(4 * X[:, 1])

    def loss(log_lengths):
        r = math.sqrt(5) * torch.cdist(*[X / tensor(log_lengths).exp()] * 2)
        inverse = torch.linalg.inv((1 + r + r**2 / 3) * torch.exp(-r))
        residual = y - (inverse @ y).sum() / inverse.sum()
        return float(25 * (residual @ inverse @ residual).log() - inverse.logdet()) / 2

    model = KrigingModel(
        X, y[:, None], kernel="matern5_2", trend="constant", prior=False
    ).fit()
    best = optimize.minimize(loss, [-1, -1], method="Nelder-Mead")
    assert (
        loss(model.covar_module.lengthscale.log().flatten().tolist()) < best.fun + 0.01
    )


def test_jitter_grows_only_for_the_matrix_that_needs_it():
    matrices = tensor([[[1, 0.5], [0.5, 1]], [[1, 1 + 3e-7], [1 + 3e-7, 1]]])
    root = jittered_cholesky(matrices, 1e-10)
    added = (root @ root.mT - matrices)[:, 0, 0]
    torch.testing.assert_close(added, tensor([1e-10, 1e-6]), rtol=1e-4, atol=0)


def test_a_matrix_that_no_jitter_can_fix_is_an_error():
    with pytest.raises(torch.linalg.LinAlgError, match="NaN or inf"):
        jittered_cholesky(tensor([[1, 0], [0, 1]]), math.nan)


def test_dependent_trend_columns_are_found():
    a, b = points(9, 2).T
    basis = torch.stack([a**0, a, 2 * a + 1, 0 * a, b], -1)
    assert independent_columns(basis).tolist() == [True, True, False, False, True]
