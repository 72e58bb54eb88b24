"""The NumPy route of a line search, against the posterior and autograd."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition.objective import (
    GenericMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.sampling import IIDNormalSampler
from helpers import fitted, g_of, h_of, points, runs, sampler, tensor
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_nested import (
    LogNestedAnalyticEI,
    NestedAnalyticEI,
    NestedModel,
    NetworkModel,
    Stage,
    fit_nested_model,
    qLogNestedExpectedImprovement,
)
from botorch_nested.acquisition import fast_path
from botorch_nested.acquisition.improvement import LOWEST_LOG
from botorch_nested.numerics.gp.kernels import KERNELS

SMOOTH = ("gauss", "matern3_2", "matern5_2")
FORMS = {
    "exact": LogNestedAnalyticEI,
    "not in logs": NestedAnalyticEI,
    "full": lambda *args, **more: LogNestedAnalyticEI(
        *args, form="full", nodes=16, **more
    ),
    "scaled": lambda *args, **more: LogNestedAnalyticEI(
        *args, form="full", nodes=16, sd_scale=0.4, **more
    ),
    "sampled": qLogNestedExpectedImprovement,
}


def reading(acquisition, X):
    """Return the values, a gradient that weighs them unevenly, and the route taken."""
    with torch.no_grad():
        acquisition(X)  # As in a search, whose raw samples make the sampler draw.
    X, calls, apply = X.clone().requires_grad_(), [], fast_path._WithGradient.apply
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            fast_path._WithGradient, "apply", lambda *a: calls.append(a) or apply(*a)
        )
        value = acquisition(X)
    weights = 1 + torch.arange(value.numel()).view(value.shape)
    return value, torch.autograd.grad((weights * value).sum(), X)[0], bool(calls)


def assert_routes_agree(acquisition, X, rtol=1e-6):
    value, gradient, is_fast = reading(acquisition, X)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fast_path, "_MOST_FEATURES", 0)
        expected, expected_gradient, is_also_fast = reading(acquisition, X)
    assert is_fast and not is_also_fast
    assert_close(value, expected, rtol=rtol, atol=1e-12)
    scale = expected_gradient.abs().amax(-1, keepdim=True) + 1e-12
    assert_close(gradient / scale, expected_gradient / scale, rtol=0, atol=100 * rtol)
    return value


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    form=st.sampled_from(list(FORMS)),
    kernels=st.tuples(*[st.sampled_from(SMOOTH)] * 3),
    trend=st.sampled_from(["constant", "linear", "quadratic"]),
    noise=st.sampled_from([None, 1e-3]),
    maximize=st.booleans(),
    unit=st.sampled_from([1e-6, 1.0, 1e5]),
    batch=st.sampled_from([(1,), (3,), (2, 2)]),
    seed=st.integers(0, 99),
)
def test_both_routes_give_the_same_values_and_gradients(
    form, kernels, trend, noise, maximize, unit, batch, seed
):
    X, H, Y = runs(16, seed)
    noise = noise and noise * unit**2
    model = NestedModel(X, unit * H, unit * Y, [0, 1], trend=trend, noise=noise)
    family = [KERNELS.index(name) for name in kernels]
    model.inner.set_hyperparameters(family=family[:2], lengthscale=[0.3, 0.5])
    model.outer.set_hyperparameters(family=family[2], lengthscale=[unit, unit, 0.6])
    acquisition = FORMS[form](model, unit * Y.median(), maximize=maximize)
    x = points(4, seed=seed + 1)[: torch.Size(batch).numel()].view(*batch, 1, 3)
    assert assert_routes_agree(acquisition, x).shape == batch


@pytest.mark.parametrize("form", list(FORMS))
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("trend", ["constant", "quadratic"])
@pytest.mark.parametrize("p", [2, 14, 120])
def test_transformed_and_wide_stages_agree_too(p, trend, maximize, form):
    X, _, Y = runs(16)
    t = torch.linspace(0.5, 1.5, p)
    H = torch.exp(t * torch.sin(4 * X[:, :1] * t) + t * X[:, 1:2])
    trends = {"inner": trend, "outer": trend if p == 2 else "constant"}
    model = fitted(X, H, Y.exp(), trend=trends)
    acquisition = FORMS[form](model, Y.exp().median(), maximize=maximize)
    assert_routes_agree(acquisition, points(3, seed=1)[:, None], rtol=1e-4)


@pytest.mark.parametrize("form", list(FORMS))
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("warp", [None, "log", "square"])
def test_a_network_with_a_middle_stage_and_two_branches_agrees_too(
    warp, maximize, form
):
    X, H, Y = runs(20)
    side = torch.cos(3 * X[:, 2:])
    middle = torch.cat([(H[:, :1] * side).exp(), H[:, 1:] + X[:, :1] ** 2], -1)
    stages = [
        Stage("first", [0, 1]),
        Stage("side", [2]),
        Stage("middle", [0], ["side", "first"]),
        Stage("last", [2], ["middle", "first"]),
    ]
    outputs = {"first": H, "side": side, "middle": middle, "last": Y * middle[:, :1]}
    model = NetworkModel(stages, X, outputs, transform=warp and "auto")
    fit_nested_model(model)
    for name in ("first", "middle") if warp else ():
        model[name].warps.output[2] = tensor([1.5, -2.0])
        model[name].warps.output[-1] = tensor([warp == "square", False])
    acquisition = FORMS[form](model, outputs["last"].median(), maximize=maximize)
    assert_routes_agree(acquisition, points(3, seed=1)[:, None], rtol=1e-5)


@pytest.mark.parametrize("form", list(FORMS))
@pytest.mark.parametrize(
    "name, value", [("maximize", False), ("best_f", torch.tensor(1))]
)
def test_both_routes_follow_an_attribute_that_is_set(model, form, name, value):
    options = {"sampler": sampler(16)} if form == "sampled" else {}
    changed, x = FORMS[form](model, 0.3, **options), points(3, seed=1)[:, None]
    setattr(changed, name, value)
    fresh = FORMS[form](model, **{"best_f": 0.3, name: value}, **options)
    assert_close(assert_routes_agree(changed, x), fresh(x), rtol=1e-6, atol=1e-9)


@pytest.fixture(scope="module")
def model():
    return fitted(*runs(16))


@pytest.mark.parametrize("form", ["exact", "full", "sampled"])
def test_the_gradient_is_that_of_the_values(model, form):
    acquisition = FORMS[form](model, 0.3)
    x = points(3, seed=1)[:, None]
    assert reading(acquisition, x)[-1]
    assert torch.autograd.gradcheck(acquisition, x.requires_grad_(), eps=1e-6)


def test_the_monte_carlo_form_keeps_its_second_derivatives(model):
    acquisition, x = FORMS["sampled"](model, 0.3), points(2, seed=1)[:, None]
    assert reading(acquisition, x)[-1]
    assert torch.autograd.gradgradcheck(acquisition, x.requires_grad_(), eps=1e-6)


@pytest.mark.parametrize("form", ["exact", "full", "sampled"])
@pytest.mark.parametrize("kernel", SMOOTH)
@pytest.mark.parametrize("trend", ["constant", "quadratic"])
def test_values_are_smooth_among_clustered_runs(form, kernel, trend):
    X = torch.cat([points(20), 0.4 + 0.004 * points(15, seed=1)])
    H = h_of(X)
    Y = g_of(torch.cat([H, X[:, 2:]], -1))
    model = fitted(X, H, Y, kernel=kernel, trend=trend)
    x = 0.4 + 0.004 * points(1, seed=2)
    acquisition = FORMS[form](model, model.posterior(x).mean.max())
    line = x + 1e-13 * torch.arange(12).double()[:, None, None]
    values = assert_routes_agree(acquisition, line, rtol=1e-4)
    assert values.diff(n=2).abs().max() < 2e-8


def test_a_draw_that_gains_less_than_its_rounding_error_still_counts():
    X = torch.cat([points(20), 0.4 + 0.004 * points(15, seed=1)])
    H, draws = h_of(X), sampler(16)
    model = fitted(X, H, g_of(torch.cat([H, X[:, 2:]], -1)), kernel="gauss")
    x = 0.4 + 0.004 * points(1, seed=2)
    line = x + 1e-16 * torch.arange(12).double()[:, None, None]
    precise = draws(model.posterior(line.clone().requires_grad_())).detach()
    best = precise[:, 0].flatten().sort().values[-2] - 1e-11
    acquisition = qLogNestedExpectedImprovement(model, best, draws, tau_relu=1e-15)
    assert_routes_agree(acquisition, line, rtol=1e-8)


@pytest.mark.parametrize("form", list(FORMS))
def test_stages_may_share_an_input_or_have_none_of_their_own(form):
    X, H, Y = runs(14)
    for inner_dims, outer_dims in [([2, 0, 1], []), ([1, 0], [2, 0])]:
        model = NestedModel(X, H, Y, inner_dims, outer_dims)
        assert_routes_agree(FORMS[form](model, Y.median()), points(3, seed=1)[:, None])


@pytest.mark.parametrize("form", list(FORMS))
def test_float32_points_get_float32_results(model, form):
    x = points(3, seed=1)[:, None].float()
    assert assert_routes_agree(FORMS[form](model, 0.3), x, 1e-4).dtype == torch.float32


@pytest.mark.parametrize("form", ["exact", "full"])
def test_pending_points_and_hopeless_ones_agree_too(model, form):
    x = points(3, seed=1)[:, None]
    assert_routes_agree(FORMS[form](model, 0.3, X_pending=points(2, seed=2)), x)
    hopeless = assert_routes_agree(FORMS[form](model, 1e16), x)
    assert (hopeless < (LOWEST_LOG if form == "exact" else -150)).all()


def test_the_users_sampler_and_smoothing_are_honoured(model):
    draws = IIDNormalSampler(torch.Size([40]), seed=1)
    acquisition = qLogNestedExpectedImprovement(model, 1.2, draws, tau_relu=0.05)
    assert_routes_agree(acquisition, points(3, seed=1)[:, None])


@pytest.mark.parametrize(
    "options",
    [
        {"objective": GenericMCObjective(lambda draws, X=None: 2 * draws[..., 0])},
        {"posterior_transform": ScalarizedPosteriorTransform(tensor([2.0]))},
        {"constraints": [lambda draws: draws[..., 0] - 1]},
        {"X_pending": points(1)},
        {"fat": False},
    ],
)
def test_other_monte_carlo_options_take_the_general_route(model, options):
    acquisition = qLogNestedExpectedImprovement(model, 0.3, sampler(16), **options)
    assert not reading(acquisition, points(3, seed=1)[:, None])[-1]


def test_a_subclass_keeps_its_own_behaviour(model):
    class Doubled(qLogNestedExpectedImprovement):
        def _sample_forward(self, obj):
            return super()._sample_forward(2 * obj)

    class Noisy(LogNestedAnalyticEI):
        def posterior(self, X):
            return self.model.posterior(X, observation_noise=tensor([0.1]))

    class Shifted(NestedModel):
        def posterior(self, X, **options):
            return super().posterior(X + 0.1, **options)

    x = points(3, seed=1)[:, None]
    assert not reading(Doubled(model, 0.3), x)[-1]
    assert not reading(Noisy(model, 0.3), x)[-1]
    assert not reading(LogNestedAnalyticEI(Shifted(*runs(), [0, 1]), 0.3), x)[-1]


def test_a_changed_model_is_read_afresh_and_a_used_one_pickles(model):
    acquisition = LogNestedAnalyticEI(copy.deepcopy(model), 0.3)
    x = points(3, seed=1)[:, None]
    before = assert_routes_agree(acquisition, x)
    assert_close(reading(pickle.loads(pickle.dumps(acquisition)), x)[0], before)
    acquisition.model.outer.set_hyperparameters(lengthscale=0.2)
    assert not torch.allclose(assert_routes_agree(acquisition, x), before)
