"""The model gets no worse at some number of variables or outputs."""

import pytest
import torch
from helpers import points

from botorch_nested import KrigingModel
from botorch_nested.numerics.gp import sharing
from botorch_nested.posteriors.shared import SharedPredictor


def error(f, d, n, outputs=slice(None), transform=None):
    X, test_X = points(n, d), points(100, d, seed=1)
    gp = KrigingModel(X, f(X)[:, outputs], transform=transform).fit()
    truth = f(test_X)[:, outputs]
    return ((gp.posterior(test_X).mean - truth) / truth.std(0)).square().mean().sqrt()


@pytest.mark.parametrize("transform", [None, "auto"])
@pytest.mark.parametrize("d, n, power", [(30, 95, 2), (60, 95, 1)])
def test_a_sum_of_powers_is_found_whenever_the_runs_allow(d, n, power, transform):
    def f(X):
        return ((X - 0.4) ** power * torch.linspace(1, 2, d)).sum(-1, keepdim=True)

    assert error(f, d, n, transform=transform) < 1e-6


def test_so_are_cross_terms():
    assert error(lambda X: (X * X.roll(1, -1)).sum(-1, keepdim=True), 10, 100) < 1e-6


@pytest.mark.parametrize("transform", [None, "auto"])
@pytest.mark.parametrize("d, m", [(16, 16), (10, 40)])
def test_outputs_that_read_other_variables_get_kernels_of_their_own(d, m, transform):
    def f(X):
        first, shift = torch.arange(m) % d, 1 + torch.arange(m) // d
        return torch.cos(2 * X[:, first]) * (1 + 0.5 * X[:, (first + shift) % d] ** 2)

    together = error(f, d, 50, transform=transform)
    assert together < 2 * error(f, d, 50, slice(None, None, 4), transform)


def test_a_round_of_fits_gives_the_same_in_small_batches(monkeypatch):
    X = points(40, 16)
    Y = torch.cos(2 * X) * (1 + X.roll(1, -1) ** 2)
    whole = KrigingModel(X, Y).fit().state_dict()
    sizes, estimate = [], sharing.estimate

    def counted(data, *arguments, **options):
        sizes.append(data.values.shape[-1])
        return estimate(data, *arguments, **options)

    monkeypatch.setattr(sharing, "estimate", counted)
    monkeypatch.setattr(sharing, "_BATCH_ELEMENTS", 1)
    torch.testing.assert_close(KrigingModel(X, Y).fit().state_dict(), whole)
    assert sizes == [6, 6, 4]


@pytest.mark.parametrize("most, kernels", [(16, 16), (15, 8)])
def test_the_work_is_bounded_only_if_some_outputs_must_share(
    monkeypatch, most, kernels
):
    monkeypatch.setattr(sharing, "MOST_KERNELS", most)
    monkeypatch.setattr(sharing, "_MOST_WORK", 8 * 40 * 40 * 16)
    X = points(40, 16)
    gp = KrigingModel(X, torch.cos(2 * X) * (1 + X.roll(1, -1) ** 2)).fit()
    assert len(gp.covar_module.lengthscale.view(16, -1).unique(dim=0)) == kernels


def test_a_large_field_is_transformed_only_if_it_is_clearly_skewed():
    X, t = points(40), torch.linspace(1, 2, 300)
    wave = torch.sin(3 * X[:, :1] * t + 2 * X[:, 1:2]) + X[:, 2:]
    plain, skewed = (
        KrigingModel(X, field, transform="auto").fit().warps.log_skew
        for field in (wave, (3 * wave).exp())
    )
    assert not plain.any() and skewed.min() > 3


@pytest.mark.parametrize("noise", [None, "learn", 1e-4])
def test_a_smooth_field_keeps_to_a_few_factorisations(noise):
    X, t = points(40), torch.linspace(0, 1, 500)
    field = torch.exp(-3 * X[:, :1] * t) * torch.cos(4 * X[:, 1:2] * t + X[:, 2:])
    predictor = KrigingModel(X, field, noise=noise, transform="auto").fit().predictor
    assert isinstance(predictor, SharedPredictor) and len(predictor.members) <= 25
