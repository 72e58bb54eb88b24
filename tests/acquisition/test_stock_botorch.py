"""BoTorch's own acquisitions and searches, on a nested model."""

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qSimpleRegret,
    qUpperConfidenceBound,
)
from botorch.acquisition.multi_objective.logei import (
    qLogNoisyExpectedHypervolumeImprovement,
)
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    GenericMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import UnsupportedError
from botorch.generation import MaxPosteriorSampling
from botorch.optim import optimize_acqf_discrete, optimize_acqf_mixed
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from helpers import (
    BOUNDS,
    assert_gradient_matches_differences,
    fitted,
    points,
    runs,
    sampler,
    search,
    tensor,
)
from torch.testing import assert_close

from botorch_nested import (
    LogNestedAnalyticEI,
    NestedAnalyticEI,
    NestedModel,
    fit_nested_model,
    qLogNestedExpectedImprovement,
)

X, H, Y = runs()
TWO_Y = torch.cat([Y, H[:, :1] * X[:, 2:] - Y.sin()], -1)
TEST_X = points(4, seed=1)[:, None]


@pytest.fixture(scope="module")
def model():
    return fitted(X, H, Y)


@pytest.fixture(scope="module")
def two_outputs():
    return fitted(X, H, TWO_Y)


def test_monte_carlo_acquisitions_have_the_right_values_and_gradients(model):
    x = optimize_acqf_discrete(
        LogNestedAnalyticEI(model, Y.max(), form="full"), 1, points(64)
    )[0][None]
    posterior = model.posterior(x)
    draws, mean = (
        posterior.rsample(torch.Size([50_000])).flatten(),
        posterior.mean.flatten(),
    )
    log_ei = (draws - Y.max()).clamp_min(0).mean().log()
    expected = {
        qLogExpectedImprovement(model, Y.max(), sampler()): log_ei,
        qLogNoisyExpectedImprovement(model, X, sampler()): log_ei,
        qSimpleRegret(model, sampler()): mean,
        qUpperConfidenceBound(model, 2.0, sampler()): mean
        + torch.pi**0.5 * (draws - mean).abs().mean(),
        PosteriorMean(model): mean,
    }
    for acquisition, value in expected.items():
        assert acquisition(x).item() == pytest.approx(value.item(), abs=0.03)
        assert_gradient_matches_differences(acquisition, x)
    assert_gradient_matches_differences(LogExpectedImprovement(model, Y.max()), TEST_X)


def test_thompson_sampling_picks_points_as_often_as_they_are_best(model):
    choices = torch.cat([TEST_X[:1, 0] + 0.04 * k for k in range(3)])
    winners = model.posterior(choices).rsample(torch.Size([5000]))[..., 0].argmax(-1)
    picks = MaxPosteriorSampling(model)(choices, num_samples=5000)
    shares = torch.cdist(picks, choices).argmin(-1).bincount(minlength=3) / 5000
    assert_close(shares, winners.bincount(minlength=3) / 5000, rtol=0, atol=0.04)
    assert_gradient_matches_differences(PathwiseThompsonSampling(model), TEST_X)


def test_knowledge_gradient_has_true_gradients_and_values(model):
    acquisition = qKnowledgeGradient(model, num_fantasies=4)
    assert_gradient_matches_differences(acquisition, points(10, seed=2).view(2, 5, 3))
    # If every fantasy keeps one solution, the value is that solution's present mean.
    solutions = TEST_X[:1, 0].expand(512, -1)
    value = qKnowledgeGradient(model, 512, sampler(512))(
        torch.cat([TEST_X[1], solutions])
    )
    assert value.item() == pytest.approx(
        model.posterior(solutions[:1]).mean.item(), abs=5e-3
    )
    x, value = search(
        acquisition,
        num_restarts=2,
        raw_samples=16,
        options={"maxiter": 10, "num_inner_restarts": 2, "raw_inner_samples": 32},
    )
    assert x.shape == (1, 3) and value > Y.max() - 0.1


def test_hypervolume_improvement_matches_a_direct_count(two_outputs):
    reference = TWO_Y.amin(0) - 0.1
    acquisition = qLogNoisyExpectedHypervolumeImprovement(
        two_outputs, reference.tolist(), X, sampler(1024)
    )
    choices = points(16, seed=2)[:, None]
    x = choices[acquisition(choices).argmax()]

    def volume(values):
        return DominatedPartitioning(reference, values).compute_hypervolume()

    draws = sampler(1024)(two_outputs.posterior(x))
    gain = torch.stack(
        [volume(torch.cat([TWO_Y, draw])) for draw in draws]
    ).mean() - volume(TWO_Y)
    assert acquisition(x).exp().item() == pytest.approx(gain.item(), rel=0.08)
    assert_gradient_matches_differences(acquisition, x)


def test_a_scalarising_transform_matches_the_same_objective(two_outputs):
    transform = ScalarizedPosteriorTransform(tensor([1.0, -2.0]), offset=0.5)
    objective = GenericMCObjective(
        lambda draws, X=None: draws[..., 0] - 2 * draws[..., 1] + 0.5
    )
    expected = qLogExpectedImprovement(
        two_outputs, tensor(0.0), sampler(4096), objective
    )(TEST_X).exp()
    for acquisition in (
        qLogNestedExpectedImprovement(
            two_outputs, 0.0, sampler(4096), posterior_transform=transform
        ),
        LogNestedAnalyticEI(
            two_outputs, 0.0, form="full", posterior_transform=transform
        ),
    ):
        assert_close(acquisition(TEST_X).exp(), expected, rtol=0.02, atol=3e-3)
    with pytest.raises(UnsupportedError, match="Monte Carlo"):
        two_outputs.posterior(
            TEST_X[:, 0], posterior_transform=ExpectationPosteriorTransform(2)
        )


def test_constraints_can_read_intermediate_and_outer_outputs(two_outputs):
    everything = two_outputs.with_intermediates()
    assert_close(
        everything.posterior(X).mean, torch.cat([TWO_Y, H], -1), rtol=0, atol=1e-4
    )
    first = GenericMCObjective(lambda draws, X=None: draws[..., 0])
    for column in (1, 2):
        free = everything.posterior(
            search(qLogNestedExpectedImprovement(everything, 0.0, sampler(64), first))[
                0
            ]
        )
        limit = (
            free.mean[0, column] + everything.posterior(X).mean[:, column].mean()
        ) / 2
        side = (free.mean[0, column] - limit).sign()
        constraint = [
            lambda draws, c=column, s=side, at=limit: s * (draws[..., c] - at)
        ]
        x, _ = search(
            qLogNestedExpectedImprovement(
                everything, 0.0, sampler(64), first, constraints=constraint
            )
        )
        assert constraint[0](everything.posterior(x).mean) < 0


def test_stock_searches_respect_their_restrictions(model):
    batch = qLogNestedExpectedImprovement(model, Y.max(), sampler(64))
    single = NestedAnalyticEI(model, Y.max())
    best_single = search(batch)[1]
    for sequential in (False, True):
        x, _ = search(batch, q=2, sequential=sequential)
        assert torch.pdist(x) > 0.01 and batch(x) > best_single - 0.2
    assert search(single, fixed_features={1: 0.25})[0][0, 1] == 0.25
    at_least = [(torch.tensor([0, 1]), tensor([1.0, 1.0]), 1.5)]
    options = {"maxiter": 20, "n_burnin": 50, "n_thinning": 2}
    assert (
        search(single, inequality_constraints=at_least, options=options)[0][0, :2].sum()
        > 1.5 - 1e-6
    )
    choices = points(40, seed=3)
    picked, _ = optimize_acqf_discrete(single, 2, choices)
    assert torch.equal(picked[0], choices[single(choices[:, None]).argmax()])
    x, value = optimize_acqf_mixed(
        single, BOUNDS, 1, 2, [{2: 0.0}, {2: 1.0}], raw_samples=32
    )
    assert (
        x[0, 2] in (0, 1)
        and value
        > single(torch.cat([choices[:, :2], choices[:, 2:].round()], -1)[:, None]).max()
    )


def test_a_mixed_search_takes_several_points_of_an_analytic_acquisition():
    X = torch.rand(10, 2, generator=torch.Generator().manual_seed(0)).double()
    model = fit_nested_model(NestedModel(X, (3 * X).sin(), (3 * X).sin().sum(-1, True)))
    acquisition, cube = LogNestedAnalyticEI(model, 1.0), X.new_tensor([[0, 0], [1, 1]])
    fixed = [{0: 0.3}, {0: 0.6}]
    points, value = optimize_acqf_mixed(acquisition, cube, 2, 2, fixed, 16)
    assert points.shape == (2, 2) and value == acquisition(points[:, None]).max()
    with pytest.raises(AssertionError, match="q=1"):
        acquisition(X[:2])
