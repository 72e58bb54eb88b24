import math

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf_discrete
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.sampling import draw_sobol_normal_samples
from helpers import (
    assert_gradient_matches_differences,
    fitted,
    points,
    runs,
    sampler,
    search,
    tensor,
)
from scipy.stats import norm
from torch.testing import assert_close

from botorch_nested import (
    KrigingModel,
    LogNestedAnalyticEI,
    LogNestedQuantileImprovement,
    NestedAnalyticEI,
    NestedConfidenceBound,
    NetworkModel,
    Stage,
    qLogNestedExpectedImprovement,
    qNestedExpectedImprovement,
)

X, H, Y = runs()
TEST_X, TYPICAL = points(5, seed=1)[:, None], Y.median().item()
ACQUISITIONS = {
    **{
        form: lambda m, form=form, **o: LogNestedAnalyticEI(m, TYPICAL, form=form, **o)
        for form in ("exact", "product", "gaussian", "full")
    },
    "plain": lambda m, **o: NestedAnalyticEI(m, TYPICAL, **o),
    "bound": lambda m, **o: NestedConfidenceBound(m, 4.0, **o),
    "quantile": lambda m, **o: LogNestedQuantileImprovement(m, X, 0.01, **o),
    "q": lambda m, **o: qNestedExpectedImprovement(m, TYPICAL, sampler(128), **o),
    "qlog": lambda m, **o: qLogNestedExpectedImprovement(m, TYPICAL, sampler(128), **o),
}


@pytest.fixture(scope="module")
def model():
    return fitted(X, H, Y)


@pytest.mark.parametrize("transform", [None, "auto"])
@pytest.mark.parametrize("maximize", [True, False])
def test_each_form_matches_sampling_its_own_distribution(maximize, transform):
    model = fitted(X, H, Y, transform=transform)
    sign, posterior = (1 if maximize else -1), model.posterior(TEST_X)
    Z, warp, best = posterior.warped.first_order, posterior.warp, tensor(TYPICAL)
    assert (warp is None) == (transform is None)
    xi, eta = torch.randn(200_000, 1, 1, 1, 3).double().split([2, 1], -1)
    eta, size = eta[..., 0], Z.c_hg.norm(dim=-1)
    draws = {
        "gaussian": Z.mean + Z.c_g * eta,
        "exact": Z.mean + (Z.c_h * xi).sum(-1) + (Z.c_g + (Z.c_hg * xi).sum(-1)) * eta,
        "product": Z.mean
        - sign * Z.c_h.norm(dim=-1) * xi[..., 0]
        + (Z.c_g + size * xi[..., 0]) * eta,
        "full": sampler(8192)(model.posterior(TEST_X)),
    }
    for form, values in draws.items():
        if warp and form != "full":  # These linearise the transform at best_f.
            values = best + (values - warp.apply(best)) / warp.derivative(best)
        expected = (sign * (values - TYPICAL)).clamp_min(0).mean(0).flatten()
        value = NestedAnalyticEI(model, TYPICAL, maximize, form, nodes=8192)(TEST_X)
        assert ((value - expected).abs() < 0.01 * Z.variance.sqrt().flatten()).all(), (
            form
        )


@pytest.mark.parametrize("maximize", [True, False])
def test_batch_improvement_matches_the_full_form_and_counts_pending_points(
    model, maximize
):
    options = {"best_f": TYPICAL, "sampler": sampler(8192), "maximize": maximize}
    plain = qNestedExpectedImprovement(model, **options)
    expected = NestedAnalyticEI(model, TYPICAL, maximize, "full", nodes=8192)(TEST_X)
    assert_close(plain(TEST_X), expected, rtol=0.01, atol=2e-3)
    logged = qLogNestedExpectedImprovement(model, **options)(TEST_X)
    assert_close(logged.exp(), plain(TEST_X), rtol=1e-4, atol=1e-7)
    pending = qNestedExpectedImprovement(model, X_pending=TEST_X[1:3, 0], **options)
    assert_close(pending(TEST_X[0]), plain(TEST_X[:3, 0]))
    assert_close(plain(TEST_X.expand(-1, 2, -1)), plain(TEST_X), rtol=0.01, atol=2e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_on_a_logarithm_the_forms_are_those_of_a_lognormal(sign):
    gp = KrigingModel(X, (2 * Y).exp(), transform="log").fit()
    model = NetworkModel.from_stage_models([Stage("f", range(3))], {"f": gp})
    normal, best = torch.distributions.Normal(0, 1), math.exp(2 * TYPICAL)
    levels = normal.cdf(tensor([0.0, 1.0]))
    mean, above = gp.posterior(TEST_X[:, 0]).quantile(levels).log()[..., 0]
    sd, maximize = above - mean, sign > 0
    u = sign * (mean - math.log(best)) / sd
    # The partial expectations of a lognormal.
    tilted = (mean + sd**2 / 2).exp() * normal.cdf(u + sign * sd)
    expected = {
        "full": sign * (tilted - best * normal.cdf(u)),
        "exact": best * sd * (normal.log_prob(u).exp() + u * normal.cdf(u)),
    }
    for form, values in expected.items():
        found = NestedAnalyticEI(model, best, maximize, form)(TEST_X)
        assert_close(found, values, rtol=1e-5, atol=1e-9)
    bound = NestedConfidenceBound(model, 4.0, maximize)(TEST_X)
    assert_close(bound, sign * (mean + 2 * sign * sd).exp())
    quantile = LogNestedQuantileImprovement(model, X[5:6], maximize=maximize)
    exact = LogNestedAnalyticEI(model, quantile.best_quantile, maximize)
    assert_close(quantile(TEST_X), exact(TEST_X))


@pytest.mark.parametrize("name", ["exact", "full", "bound", "quantile"])
def test_an_attribute_that_is_set_leaves_nothing_stale(model, name):
    other, pending = fitted(*runs(seed=1)), points(2, seed=2)
    changed = ACQUISITIONS[name](other)
    changed.X_pending, changed.maximize, changed.model = pending, False, model
    fresh = ACQUISITIONS[name](model, X_pending=pending, maximize=False)
    assert_close(changed(TEST_X), fresh(TEST_X))


def test_a_subclass_is_scored_by_its_own_loss(model):
    class Mirrored(LogNestedAnalyticEI):
        def loss(self, X):
            return -super().loss(X)

    expected = (-model.posterior(TEST_X).first_order).log_expected_improvement(TYPICAL)
    assert_close(Mirrored(model, TYPICAL, maximize=False)(TEST_X), expected.flatten())


def test_bound_and_quantile_improvement_reduce_to_their_gaussian_formulas():
    gp = KrigingModel(X, Y).fit()
    model = NetworkModel.from_stage_models([Stage("f", range(3))], {"f": gp})
    mean, variance = (
        gp.posterior(TEST_X[:, 0]).mean[:, 0],
        gp.posterior(TEST_X[:, 0]).variance[:, 0],
    )
    assert_close(
        NestedConfidenceBound(model, 4.0, maximize=False)(TEST_X),
        2 * variance.sqrt() - mean,
    )
    z, noise = norm.ppf(0.9), 0.05
    gain = Y.min() - mean - z * (noise * variance / (noise + variance)).sqrt()
    spread = variance / (noise + variance).sqrt()
    u = (gain / spread).numpy()
    expected = spread * torch.from_numpy(u * norm.cdf(u) + norm.pdf(u))
    value = LogNestedQuantileImprovement(model, X, noise, maximize=False)(TEST_X).exp()
    assert_close(value, expected, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_gradients_are_true_and_the_stock_search_climbs(model, name):
    acquisition = ACQUISITIONS[name](model, maximize=False)
    assert_gradient_matches_differences(acquisition, TEST_X)
    x, value = search(acquisition)
    assert value >= acquisition(points(50, seed=2)[:, None]).max()
    assert model.posterior(x).mean < TYPICAL


@pytest.mark.parametrize("name", ["exact", "bound", "quantile"])
def test_a_pending_point_loses_its_appeal(model, name):
    acquisition, choices = ACQUISITIONS[name](model), points(100, seed=3)
    best, value = optimize_acqf_discrete(acquisition, 1, choices)
    acquisition.set_X_pending(best)
    assert acquisition(best) < value - 0.1
    acquisition.set_X_pending(None)
    assert_close(acquisition(best)[0], value.squeeze())
    assert torch.pdist(search(acquisition, q=2, sequential=True)[0]) > 1e-3


@pytest.mark.parametrize("form", ["exact", "product", "gaussian", "full"])
def test_the_log_is_finite_far_out_and_at_training_points(model, form):
    x = torch.cat([X[:, None], TEST_X]).requires_grad_()
    value = LogNestedAnalyticEI(model, 1000 * Y.std(), form=form)(x)
    assert (
        value.isfinite().all()
        and torch.autograd.grad(value.sum(), x)[0].isfinite().all()
    )


def test_best_f_keeps_its_digits_and_float32_points_leave_the_model_alone(model):
    before = model.posterior(TEST_X).mean
    for kind in (
        LogNestedAnalyticEI,
        qNestedExpectedImprovement,
        qLogNestedExpectedImprovement,
    ):
        acquisition = kind(model, math.pi)
        assert acquisition(TEST_X.float()).dtype == torch.float32
        assert acquisition.best_f.item() == math.pi
    assert torch.equal(model.posterior(TEST_X).mean, before)


@pytest.mark.parametrize(
    "kind",
    [
        NestedAnalyticEI,
        LogNestedAnalyticEI,
        qNestedExpectedImprovement,
        qLogNestedExpectedImprovement,
    ],
)
def test_input_constructors_find_the_best_value(model, kind):
    data = SupervisedDataset(X, Y, feature_names=["a", "b", "c"], outcome_names=["y"])
    inputs = get_acqf_input_constructor(kind)(model=model, training_data=data)
    assert kind(**inputs).best_f == Y.max()


def test_misuse_names_the_alternative(model):
    with pytest.raises(TypeError, match="from_models"):
        NestedAnalyticEI(SingleTaskGP(X, Y), 0.0)
    with pytest.raises(ValueError, match="'exact', 'product'"):
        NestedAnalyticEI(model, 0.0, form="paper")


def test_sd_scale_is_the_improvement_of_draws_with_a_narrower_last_stage():
    X, H, Y = runs()
    model, x, best = fitted(X, H, Y.exp()), points(4, seed=1)[:, None], Y.exp().median()
    posterior = model.posterior(x)
    normals = draw_sobol_normal_samples(3, 2**14, dtype=torch.double, seed=0)
    normals = (normals * normals.new_tensor([1, 1, 0.4]))[:, None, None]
    draws = posterior.rsample_from_base_samples(torch.Size([2**14]), normals)
    expected = (draws - best).clamp_min(0).mean(0).ravel()
    value = NestedAnalyticEI(model, best, form="full", nodes=4096, sd_scale=0.4)(x)
    assert_close(value, expected, rtol=0.01, atol=1e-4)
    plain = NestedAnalyticEI(model, best, form="full", nodes=4096)(x)
    assert not torch.allclose(plain, expected, rtol=0.01, atol=1e-4)


@pytest.mark.parametrize("form, sd_scale", [("exact", 0.4), ("full", 0), ("full", -1)])
def test_an_sd_scale_that_cannot_apply_is_refused(form, sd_scale):
    with pytest.raises(ValueError, match="sd_scale"):
        LogNestedAnalyticEI(fitted(*runs()), 0.0, form=form, sd_scale=sd_scale)
