import copy
import pickle

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import (
    GenericDeterministicModel,
    ModelList,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
)
from botorch.models.model import Model
from botorch.models.transforms import Log, Normalize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import (
    assert_gradient_matches_differences,
    fitted,
    g_of,
    points,
    runs,
    tensor,
)
from torch.testing import assert_close

from botorch_nested import NestedModel, fit_nested_model, gaussianity_test
from botorch_nested.models.diagnostics import fold_count

X, H, Y = runs()
Z = torch.cat([H, X[:, 2:]], -1)
TEST_X = points(3, seed=1)


@pytest.fixture(scope="module")
def model():
    return fitted(X, H, Y)


def chained_draws(inner, outer, x, count=20_000):
    """Sample the definition, through the stage models' own posteriors."""
    with torch.no_grad():
        h = inner.posterior(x[:, :2]).rsample(torch.Size([count]))
        return outer.posterior(
            torch.cat([h, x[:, 2:].expand(count, -1, -1)], -1)
        ).rsample()[0]


def assert_same_distribution(draws, expected):
    scale = expected.std(0)
    assert ((draws.mean(0) - expected.mean(0)).abs() < 0.08 * scale).all()
    assert_close(draws.std(0), scale, rtol=0.08, atol=0)
    assert_close(
        draws.flatten(1).T.corrcoef(),
        expected.flatten(1).T.corrcoef(),
        rtol=0,
        atol=0.06,
    )


def test_samples_moments_and_quantiles_follow_the_definition(model):
    x = torch.cat([TEST_X, TEST_X[:1] + 0.03])
    posterior, expected = model.posterior(x), chained_draws(model.inner, model.outer, x)
    assert_same_distribution(posterior.rsample(torch.Size([20_000])), expected)
    assert ((posterior.mean - expected.mean(0)).abs() < 0.04 * expected.std(0)).all()
    assert_close(posterior.variance, expected.var(0), rtol=0.1, atol=0)
    levels = tensor([0.05, 0.5, 0.95])
    below = (expected < posterior.quantile(levels)[:, None]).double().mean(1)
    assert (below - levels[:, None, None]).abs().max() < 0.015


def test_density_is_the_derivative_of_the_cdf(model):
    posterior = model.posterior(TEST_X[:1])
    grid = (
        posterior.mean.item()
        + posterior.variance.sqrt().item() * torch.linspace(-9, 1, 300).double()
    )
    area = torch.trapezoid(posterior.density(grid).flatten(), grid)
    assert area.item() == pytest.approx(posterior.cdf(grid[-1]).item(), abs=0.01)


def test_first_order_coefficients_match_differences(model):
    h = model.inner.posterior(TEST_X[:, :2])

    def outer_at(shift):
        g = model.outer.posterior(
            torch.cat([h.mean + shift * h.variance.sqrt(), TEST_X[:, 2:]], -1)
        )
        return torch.stack([g.mean, g.variance.sqrt()])

    derivatives = torch.stack(
        [(outer_at(e) - outer_at(-e)) / 2e-3 for e in 1e-3 * torch.eye(2).double()], -1
    )
    posterior = model.posterior(TEST_X)
    first = posterior.first_order
    assert_close(torch.stack([first.mean, first.c_g]), outer_at(0))
    assert_close(
        torch.stack([first.c_h, first.c_hg]), derivatives, rtol=1e-3, atol=1e-7
    )
    assert_close(
        posterior.variance_parts.inner,
        derivatives[0].square().sum(-1),
        rtol=1e-3,
        atol=0,
    )
    with torch.inference_mode():
        assert_close(model.posterior(TEST_X.clone()).first_order.c_h, first.c_h)


class Opaque(Model):
    """Hides a kriging model, so that only its `posterior` can be used."""

    def __init__(self, model):
        super().__init__()
        self.hidden = model

    @property
    def num_outputs(self):
        return self.hidden.num_outputs

    def posterior(self, X, **options):
        return self.hidden.posterior(X, **options)


def test_the_fast_path_equals_the_general_one(model):
    general = NestedModel.from_models(
        Opaque(model.inner), Opaque(model.outer), [0, 1], [2]
    )
    x = points(6, seed=4).view(2, 3, 3).requires_grad_()

    def readings(model):
        posterior = model.posterior(x)
        draws = SobolQMCNormalSampler(torch.Size([8]), seed=0)(posterior)
        values = [
            posterior.mean,
            posterior.variance,
            posterior.first_order.variance,
            draws,
        ]
        return values + [
            torch.autograd.grad(v.sum(), x, retain_graph=True)[0] for v in values
        ]

    assert_close(readings(model), readings(general), rtol=1e-5, atol=1e-7)


def correlated_inner():
    rows = torch.cat(
        [torch.cat([X[:, :2], torch.full((12, 1), k)], -1) for k in (0, 1)]
    )
    model = MultiTaskGP(
        rows, torch.cat([H[:, :1], H[:, :1] + H[:, 1:] / 5]), task_feature=-1
    )
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


STOCK_PAIRS = {
    "transforms": lambda: (
        SingleTaskGP(X[:, :2], H, input_transform=Normalize(2)),
        SingleTaskGP(Z, Y, input_transform=Normalize(3)),
    ),
    "list": lambda: (
        ModelListGP(*(SingleTaskGP(X[:, :2], H[:, [k]]) for k in (0, 1))),
        SingleTaskGP(Z, Y),
    ),
    "log": lambda: (
        SingleTaskGP(X[:, :2], (H / 3).exp(), outcome_transform=Log()),
        SingleTaskGP(Z, Y),
    ),
    "multi-task": lambda: (correlated_inner(), SingleTaskGP(Z, Y)),
    "known": lambda: (SingleTaskGP(X[:, :2], H), GenericDeterministicModel(g_of)),
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("kind", STOCK_PAIRS)
def test_the_users_own_models_are_chained(kind):
    inner, outer = STOCK_PAIRS[kind]()
    model = NestedModel.from_models(inner, outer)
    posterior, expected = (
        model.posterior(TEST_X),
        chained_draws(inner, outer, TEST_X, 6000),
    )
    assert_same_distribution(posterior.rsample(torch.Size([6000])), expected)
    assert ((posterior.mean - expected.mean(0)).abs() < 0.06 * expected.std(0)).all()
    assert_gradient_matches_differences(
        lambda x: model.posterior(x).first_order.variance, TEST_X
    )


def test_the_first_order_uses_the_whole_inner_covariance():
    inner, weights = correlated_inner(), tensor([1.0, -1.0])
    difference = GenericDeterministicModel(lambda h: h @ weights[:, None])
    x = tensor([[1.0, 0.0]])
    covariance = inner.posterior(x).distribution.covariance_matrix
    expected = weights @ covariance @ weights
    assert expected < 0.7 * covariance.trace()
    posterior = NestedModel.from_models(inner, difference).posterior(x)
    assert_close(
        [posterior.first_order.variance.sum(), posterior.variance.sum()], [expected] * 2
    )


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("kind", ["kriging", "transforms", "list", "known"])
def test_fantasies_have_true_gradients_and_paths_true_moments(kind, model):
    if kind != "kriging":
        model = NestedModel.from_models(*STOCK_PAIRS[kind](), [0, 1], [2])
    sampler = SobolQMCNormalSampler(torch.Size([3]), seed=0)
    assert_gradient_matches_differences(
        lambda x: (
            model.fantasize(x, sampler).posterior(TEST_X[:1] + 0.05).mean.square()
        ),
        TEST_X[:2],
    )
    with torch.no_grad():
        draws = draw_matheron_paths(model, torch.Size([600]))(TEST_X)
        posterior = model.posterior(TEST_X)
    scores = (draws - posterior.mean[:, 0]) / posterior.variance[:, 0].sqrt()
    assert scores.mean(0).abs().max() < 0.2
    assert (scores.std(0) - 1).abs().max() < 0.25


def test_conditioning_interpolates_and_leaves_the_model_alone(model):
    new_X, new_H, new_Y = runs(2, seed=5)
    before = model.posterior(new_X).mean
    assert_close(
        model.condition_on_observations(new_X, new_Y, H=new_H).posterior(new_X).mean,
        new_Y,
        atol=1e-5,
        rtol=0,
    )
    assert_close(model.posterior(new_X).mean, before)
    with pytest.raises(UnsupportedError, match="H="):
        model.condition_on_observations(new_X, new_Y)


def test_fantasies_average_to_the_posterior(model):
    x = TEST_X[:1] + 0.05
    fantasies = model.fantasize(
        TEST_X[:1], SobolQMCNormalSampler(torch.Size([256]), seed=0)
    )
    after, before = fantasies.posterior(x), model.posterior(x)
    assert fantasies.batch_shape == (256,)
    assert (after.mean.mean() - before.mean).abs() < 0.03 * before.variance.sqrt()
    assert_close(
        after.variance.mean() + after.mean.var(),
        before.variance.sum(),
        rtol=0.1,
        atol=0,
    )


def test_copies_and_states_predict_the_same(model):
    expected = model.posterior(TEST_X).mean
    loaded, by_mll = NestedModel(X, H, Y, [0, 1]), NestedModel(X, H, Y, [0, 1])
    assert not torch.allclose(loaded.posterior(TEST_X).mean, expected)
    loaded.load_state_dict(model.state_dict())
    fit_gpytorch_mll(ExactMarginalLogLikelihood(by_mll.likelihood, by_mll))
    recast = copy.deepcopy(model).float().to(torch.double)
    for other in (loaded, by_mll, recast, pickle.loads(pickle.dumps(model))):
        assert_close(other.posterior(TEST_X).mean, expected)
    assert_close(
        ModelList(model, loaded).posterior(TEST_X).mean, expected.expand(-1, 2)
    )


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_a_state_reaches_stock_stages_as_their_own_loading_would():
    source = fit_nested_model(NestedModel.from_models(*STOCK_PAIRS["transforms"]()))

    def on_other_data():
        return SingleTaskGP(
            X[:8, :2], H[:8], input_transform=Normalize(2)
        ), SingleTaskGP(Z[:8], Y[:8], input_transform=Normalize(3))

    target, (inner, outer) = NestedModel.from_models(*on_other_data()), on_other_data()
    target.load_state_dict(source.state_dict())
    inner.load_state_dict(source.inner.state_dict())
    outer.load_state_dict(source.outer.state_dict())
    expected = NestedModel.from_models(inner, outer).posterior(TEST_X).mean
    assert_close(target.posterior(TEST_X).mean, expected)
    assert_close(
        target.float().posterior(TEST_X.float()).mean,
        expected.float(),
        atol=1e-2,
        rtol=0,
    )


def test_a_batch_of_data_sets_matches_one_at_a_time():
    sets = [runs(seed=seed) for seed in (0, 1)]
    batched = fitted(*map(torch.stack, zip(*sets, strict=True)))
    x = points(12, seed=6).view(2, 2, 3, 3)
    for index, data in enumerate(sets):
        alone, together = fitted(*data).posterior(x[:, index]), batched.posterior(x)
        assert_close(together.mean[:, index], alone.mean)
        assert_close(
            together.first_order.variance[:, index], alone.first_order.variance
        )


def test_folds_are_those_of_the_paper():
    assert [fold_count(n, d) for n, d in ((10, 1), (40, 4), (100, 15))] == [3, 3, 2]


def test_gaussianity_test_tells_a_resolved_inner_stage_from_an_unresolved_one():
    x = points(24, 1)
    models = [
        fit_nested_model(NestedModel(x, h, h**2))
        for h in ((5 * x).sin(), (150 * x).sin())
    ]
    assert [gaussianity_test(model).is_gaussian for model in models] == [True, False]


def test_gaussianity_residuals_are_predictions_without_the_fold(model):
    others = torch.arange(12) != 4
    h = model.inner.with_rows(others).posterior(X[4:5, :2]).mean
    y = model.outer.with_rows(others).posterior(torch.cat([h, X[4:5, 2:]], -1)).mean
    assert_close(gaussianity_test(model, folds=12).residuals[4], (Y[4] - y).sum())
