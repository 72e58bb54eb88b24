import inspect

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import (
    GenericMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions import BotorchWarning, UnsupportedError
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.datasets import SupervisedDataset
from helpers import fitted, points, runs, tensor

from botorch_nested import (
    LogNestedAnalyticEI,
    LogNestedQuantileImprovement,
    NestedAnalyticEI,
    NestedConfidenceBound,
    qLogNestedExpectedImprovement,
    qNestedExpectedImprovement,
)

X, H, Y = runs()
ANALYTIC = [NestedAnalyticEI, LogNestedAnalyticEI]
SAMPLED = [qNestedExpectedImprovement, qLogNestedExpectedImprovement]
SINGLE_POINT = [*ANALYTIC, NestedConfidenceBound, LogNestedQuantileImprovement]
FIRST_OUTPUT = GenericMCObjective(lambda samples, X=None: samples[..., 0])


def data_set(outcomes, name="y", inputs=X):
    return SupervisedDataset(
        inputs, outcomes, feature_names=list("abc"), outcome_names=[name]
    )


DATA = data_set(Y)
TWO_OUTCOMES = {"y": DATA, "h": data_set(H[:, :1], "h")}


@pytest.fixture(scope="module")
def model():
    return fitted(X, H, Y)


def inputs_of(kind, model, data=DATA, **options):
    return get_acqf_input_constructor(kind)(model=model, training_data=data, **options)


@pytest.mark.parametrize("kind", SINGLE_POINT + SAMPLED)
def test_every_argument_of_the_class_is_passed_on(model, kind):
    choices = {
        "best_f": 0.4,
        "maximize": False,
        "form": "full",
        "nodes": 16,
        "sd_scale": 0.4,
        "posterior_transform": ScalarizedPosteriorTransform(tensor([2.0])),
        "X_pending": points(2, seed=3),
        "beta": 3.0,
        "X_baseline": X[:4],
        "noise_variance": 0.1,
        "level": 0.8,
        "sampler": SobolQMCNormalSampler(torch.Size([8]), seed=0),
        "objective": FIRST_OUTPUT,
        "constraints": [lambda samples: samples[..., 0] - 1],
        "eta": 0.1,
    }
    names = inspect.signature(kind).parameters.keys() - {"model", "smoothing"}
    given = {name: choices[name] for name in names}
    if kind is qLogNestedExpectedImprovement:
        given |= {"fat": False, "tau_max": 0.5, "tau_relu": 0.01}
    assert inputs_of(kind, model, **given) == {"model": model, **given}


@pytest.mark.parametrize("kind", ANALYTIC + SAMPLED)
@pytest.mark.parametrize("data", [DATA, {0: DATA}], ids=["one", "dict"])
def test_the_best_value_follows_the_direction(model, kind, data):
    assert kind(**inputs_of(kind, model, data)).best_f == Y.max()
    assert kind(**inputs_of(kind, model, data, maximize=False)).best_f == Y.min()


@pytest.mark.parametrize("kind", ANALYTIC + SAMPLED)
def test_a_transform_joins_the_data_sets(model, kind):
    transform = ScalarizedPosteriorTransform(tensor([1.0, -2.0]))
    options = {"posterior_transform": transform, "maximize": False}
    best = inputs_of(kind, model, TWO_OUTCOMES, **options)["best_f"]
    assert best.item() == pytest.approx((Y[:, 0] - 2 * H[:, 0]).min().item())
    with pytest.raises(UnsupportedError, match="2 outcomes"):
        inputs_of(kind, model, TWO_OUTCOMES)


@pytest.mark.parametrize("kind", SAMPLED)
def test_the_lowest_value_is_a_feasible_one(model, kind):
    limit = Y.median()
    options = {"maximize": False, "constraints": [lambda Z: limit - Z[..., 0]]}
    assert inputs_of(kind, model, **options)["best_f"] == limit
    options["constraints"] = [lambda Z: torch.ones_like(Z[..., 0])]
    with pytest.warns(BotorchWarning, match="infeasible"):
        assert inputs_of(kind, model, **options)["best_f"] > Y.max()


def test_the_smoothing_keeps_following_the_data(model):
    kind = qLogNestedExpectedImprovement
    assert kind(**inputs_of(kind, model)).tau_relu == kind(model, Y.max()).tau_relu


def test_the_baseline_is_the_points_that_the_data_sets_share(model):
    kind = LogNestedQuantileImprovement
    assert torch.equal(inputs_of(kind, model, TWO_OUTCOMES)["X_baseline"], X)
    with pytest.raises(UnsupportedError, match="different points.*X_baseline"):
        inputs_of(kind, model, {0: DATA, 1: data_set(Y, "z", X / 2)})


@pytest.mark.parametrize("kind", SINGLE_POINT)
@pytest.mark.parametrize(
    "option", [{"objective": FIRST_OUTPUT}, {"constraints": [abs]}]
)
def test_what_botorch_would_drop_in_silence_is_refused(model, kind, option):
    with pytest.raises(UnsupportedError, match="qLogNestedExpectedImprovement"):
        inputs_of(kind, model, **option)
