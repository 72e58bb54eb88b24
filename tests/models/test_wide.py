"""Curves and fields as h: the shared factorisation against one for each output."""

import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from helpers import assert_gradient_matches_differences, points, sampler
from torch.testing import assert_close

from botorch_nested import (
    KrigingModel,
    LogNestedAnalyticEI,
    NestedModel,
    fit_nested_model,
    qLogNestedExpectedImprovement,
)
from botorch_nested.models.stages import stage_view
from botorch_nested.posteriors.predictor import KrigingPredictor
from botorch_nested.posteriors.shared import SharedPredictor

TEST_X = points(50, seed=3)


def field(X, p=60):
    """A curve that ignores the third input."""
    t = torch.linspace(0, 1, p, dtype=X.dtype)
    return 1e3 * torch.exp(-3 * X[..., :1] * t) * torch.cos(4 * X[..., 1:2] * t + 1)


def relative_error(found, truth):
    return (found - truth).square().mean().sqrt() / truth.std()


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("noise", [None, "learn", 25.0])
def test_sharing_predicts_what_a_factorisation_for_each_output_does(noise, batch):
    X = points(15 * torch.Size(batch).numel()).view(*batch, 15, 3)
    Y = field(X) + (0 if noise is None else 5 * torch.randn(*batch, 15, 60))
    model = KrigingModel(X, Y, noise=noise).fit()
    shared, separate = model.predictor, KrigingPredictor(model._state())
    assert isinstance(shared, SharedPredictor)
    x = TEST_X[:12].view(3, *[1] * len(batch), 4, 3)
    added = torch.ones(1, 60, dtype=X.dtype)
    for method, arguments in {
        "moments": [x],
        "joint_root": [x, added],
        "trend_mean": [x],
        "weighted": [x, Y.sin()],
        "leave_one_out": [],
    }.items():
        found, expected = (getattr(p, method)(*arguments) for p in (shared, separate))
        assert_close(found, expected, rtol=1e-3, atol=0.02)


def test_accuracy_keeps_growing_with_the_runs():
    errors = []
    for n in (15, 120):
        X = points(n, 2)
        mean = KrigingModel(X, field(X, 500)).fit().posterior(TEST_X[:, :2]).mean
        errors.append(relative_error(mean, field(TEST_X, 500)))
    assert errors[1] < 1e-4 < errors[0]


def test_a_small_scalar_beside_a_large_field_is_modelled_and_used():
    def h(X):
        return torch.cat([field(X, 800), 1e-6 * torch.sin(6 * X[:, 2:])], -1)

    def g(H):
        return (1e6 * H[:, -1:] - 0.3) ** 2

    X = points(40)
    model = fit_nested_model(NestedModel(X, h(X), g(h(X))))
    alone = KrigingModel(X, h(X)[:, -1:], transform="auto").fit().posterior(TEST_X).mean
    beside = model.inner.posterior(TEST_X).mean[:, -1:]
    truth = h(TEST_X)
    assert relative_error(beside, truth[:, -1:]) <= 2 * relative_error(
        alone, truth[:, -1:]
    )
    assert relative_error(model.posterior(TEST_X).mean, g(truth)) < 0.02


def test_draws_of_a_curve_err_together():
    X = points(10)
    model = fit_nested_model(NestedModel(X, field(X, 400), X[:, :1]))
    draws = sampler(512)(model.with_intermediates().posterior(TEST_X[:, None]))[
        ..., 0, 1:
    ]
    marginal = model.inner.posterior(TEST_X).variance
    assert_close(draws.var(0), marginal, rtol=0.15, atol=1e-9)
    assert torch.corrcoef(draws[:, 0, 200:202].T)[0, 1] > 0.95


def test_acquisitions_fantasies_and_paths_work_on_a_field():
    X = points(12)
    H = field(X, 100)
    Y = H.abs().mean(-1, keepdim=True) / 100 + X[:, 2:]
    model = fit_nested_model(NestedModel(X, H, Y, inner_dims=[0, 1]))
    x = TEST_X[:4].view(2, 2, 3)
    best = Y.mean()
    assert_gradient_matches_differences(LogNestedAnalyticEI(model, best), x[:, :1])
    joint = qLogNestedExpectedImprovement(model, best, sampler(64))
    assert_gradient_matches_differences(joint, x)
    before = model.posterior(x[0])
    after = model.fantasize(x[0], sampler(4)).posterior(x[0])
    assert (after.variance < 1e-3 * before.variance).all()
    drawn = draw_matheron_paths(model, torch.Size([3]))(X)
    assert_close(drawn, Y.T.expand(3, -1), rtol=0, atol=1e-2)
    restored = NestedModel(X, H, Y, inner_dims=[0, 1])
    restored.load_state_dict(model.state_dict())
    assert_close(restored.posterior(x[0]).variance, before.variance)


def test_what_is_past_the_limits_is_refused():
    X = points(3)
    with pytest.raises(ValueError, match="20001 outputs, and the limit is 20000"):
        NestedModel(X, torch.zeros(3, 20_001), X[:, :1])
    with pytest.raises(ValueError, match="201 variables, and the limit is 200"):
        NestedModel(torch.zeros(3, 201), X, X[:, :1])


@pytest.mark.parametrize("trend", ["constant", "quadratic"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_shared_kernels_have_the_gradients_of_autograd(trend, batch):
    X = points(25 * torch.Size(batch).numel()).view(*batch, 25, 3)
    Y = field(X) + 5 * torch.randn(*batch, 25, 60)
    model = KrigingModel(X, Y, trend=trend, transform="auto", noise="learn").fit()
    assert isinstance(model.predictor, SharedPredictor)
    at = TEST_X[:4].expand(*batch, 4, 3).clone().requires_grad_()
    gradients = model.predictor.gradients(at.detach())[2]
    for which, moment in enumerate(model.predictor.moments(at, fused=True)):
        for output in (0, 31, 59):
            total = moment[..., output].sum()
            (expected,) = torch.autograd.grad(total, at, retain_graph=True)
            assert_close(gradients[..., which, :, output], expected)


@pytest.mark.parametrize("p", [3, 60])
def test_short_differences_on_the_tangent_escape_the_models_rounding(p):
    X, x = points(40), TEST_X[:1].clone().requires_grad_()
    view = stage_view(KrigingModel(X, field(X, p), transform="auto").fit(), fused=True)
    (expected,) = torch.autograd.grad(view.moments(x)[0][0, -1], x)
    stencil = x.detach() + 1e-8 * torch.eye(4, dtype=X.dtype)[:, 1:]
    means = (each.moments(stencil)[0][:, -1] for each in (view.tangent, view))
    exact, plain = (((m[1:] - m[0]) / 1e-8 - expected).norm() for m in means)
    assert exact < 1e-5 * expected.norm()
    assert exact < plain / 100
