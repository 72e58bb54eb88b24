"""What a line search needs: values without noise, and gradients that match them."""

import numpy as np
import pytest
import torch
from botorch.models import GenericDeterministicModel
from helpers import fitted, g_of, h_of, points, runs
from scipy.stats import spearmanr
from torch.testing import assert_close

from botorch_nested import (
    Cheap,
    KrigingModel,
    LogNestedAnalyticEI,
    NestedModel,
    qLogNestedExpectedImprovement,
)


@pytest.mark.parametrize(
    "kind, q",
    [(LogNestedAnalyticEI, 1), *((qLogNestedExpectedImprovement, q) for q in (1, 2))],
)
def test_values_are_smooth_among_clustered_runs(kind, q):
    X = torch.cat([points(20), 0.4 + 0.004 * points(15, seed=1)])
    H = h_of(X)
    model = fitted(X, H, g_of(torch.cat([H, X[:, 2:]], -1)), kernel="gauss")
    x = 0.4 + 0.004 * points(q, seed=2)
    acquisition = kind(model, model.posterior(x).mean.max())
    line = x + 1e-13 * torch.arange(30).double()[:, None, None]
    plain = acquisition(line)
    precise = acquisition(line.requires_grad_())
    assert precise.diff(n=2).abs().max() < 2e-8 < 1e-5 < plain.diff(n=2).abs().max()
    assert_close(precise, plain, rtol=0, atol=0.02)


@pytest.mark.parametrize("is_subclass", [False, True])
def test_values_are_smooth_where_huge_weights_cancel(is_subclass):
    """Close runs with unlike outputs, seen from afar, where the variance is large."""
    X = torch.cat([points(12), 0.4 + 1e-3 * points(8, seed=1)])
    H = h_of(X)
    Y = g_of(torch.cat([H, X[:, 2:]], -1)) + 1e-3 * (-1) ** torch.arange(20)[:, None]
    model = NestedModel(X, H, Y, [0, 1], kernel="gauss", transform=None)
    model.inner.set_hyperparameters(lengthscale=0.1)
    model.outer.set_hyperparameters(lengthscale=0.5, variance=1e3)
    kind = (
        type("Own", (LogNestedAnalyticEI,), {}) if is_subclass else LogNestedAnalyticEI
    )
    x = points(1, seed=2)
    acquisition = kind(model, model.posterior(x).mean.max(), form="full", nodes=16)
    line = x + 1e-13 * torch.arange(30).double()[:, None, None]
    plain, precise = acquisition(line), acquisition(line.requires_grad_())
    assert precise.diff(n=2).abs().max() < 1e-11 < 1e-9 < plain.diff(n=2).abs().max()


def test_the_full_form_leads_from_a_hopeless_point_to_better_means():
    model = fitted(*runs(40))
    X = points(200, seed=1)[:, None]
    means = model.posterior(X).warped.mixture(16).means.mean(0).ravel()
    values = LogNestedAnalyticEI(model, 100.0, form="full", nodes=16)(X)
    assert spearmanr(means, values).statistic > 0.99


@pytest.mark.parametrize("form", ["exact", "product", "full"])
def test_a_cheap_stage_has_the_gradients_of_the_same_function_in_torch(form):
    X, H, Y = runs(10)
    inner = KrigingModel(X[:, :2], H).fit()
    cheap = Cheap(lambda h, x: np.sin(2 * h[0]) + (h[1] - x[0]) ** 2)
    x, readings = points(4, seed=1)[:, None].requires_grad_(), []
    for outer in (cheap, GenericDeterministicModel(g_of)):
        model = NestedModel.from_models(inner, outer, [0, 1], [2])
        value = LogNestedAnalyticEI(model, Y.median(), form=form)(x)
        readings.append((value, *torch.autograd.grad(value.sum(), x)))
    assert_close(*readings, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("trend", ["quadratic", torch.sin])
def test_the_exact_form_has_the_gradient_of_its_values(trend):
    acquisition = LogNestedAnalyticEI(fitted(*runs(16), trend=trend), 1.5)
    x = points(3, seed=1)[:, None].requires_grad_()
    assert torch.autograd.gradcheck(acquisition, x, eps=1e-5)
