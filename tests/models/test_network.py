import pytest
import torch
from helpers import BOUNDS, fitted, points, runs, search
from torch.testing import assert_close

from botorch_nested import (
    LogNestedAnalyticEI,
    NetworkModel,
    Stage,
    fit_nested_model,
    qLogNestedExpectedImprovement,
)


def diamond(n, sign=1):
    """Two branches share the ancestor "root", and the last stage subtracts them."""
    X = points(n)
    root = torch.sin(6 * X[:, :1]) * torch.cos(3 * X[:, 1:2])
    stages = [
        Stage("left", [2], ["root"]),
        Stage("root", [0, 1], kernel="matern5_2"),
        Stage("right", parents=["root"], function=lambda h: sign * h),
        Stage(
            "last",
            parents=["left", "right"],
            function=lambda z: z[..., :1] - z[..., 1:],
        ),
    ]
    outputs = {"root": root, "left": 1.2 * root + 0.1 * root**2 + X[:, 2:]}
    return fit_nested_model(NetworkModel(stages, X, outputs, bounds=BOUNDS))


def test_first_order_keeps_the_correlation_between_branches():
    x, variances = points(4, seed=1), []
    for sign in (1, -1):
        posterior = diamond(20, sign).posterior(x)
        sampled = posterior.rsample(torch.Size([20_000])).var(0)
        assert_close(posterior.first_order.variance, sampled, rtol=0.08, atol=0)
        variances.append(sampled)
    assert (variances[1] > 10 * variances[0]).all()


@pytest.mark.parametrize(
    "acquisition", [LogNestedAnalyticEI, qLogNestedExpectedImprovement]
)
def test_acquisitions_find_the_best_corner_of_a_network(acquisition):
    x, _ = search(acquisition(diamond(20), best_f=1.0))
    assert x[0, 2] > 0.99
    assert torch.sin(6 * x[0, 0]) * torch.cos(3 * x[0, 1]) > 0.7


def test_two_stages_are_the_nested_model():
    X, H, Y = runs()
    stages = [Stage("a", [0, 1]), Stage("b", [2], ["a"])]
    network, x = (
        fit_nested_model(NetworkModel(stages, X, {"a": H, "b": Y})),
        points(3, seed=1),
    )
    assert_close(network.posterior(x).variance, fitted(X, H, Y).posterior(x).variance)


def test_runs_of_single_stages_are_used():
    (X, H, Y), (x, h, y) = runs(), runs(3, seed=2)
    extra = {"inner": (x[:, :2], h), "outer": (torch.cat([h, x[:, 2:]], -1), y)}
    assert_close(
        fitted(X, H, Y, extra_data=extra).posterior(x).mean, y, rtol=0, atol=1e-4
    )
    with pytest.raises(ValueError, match="needs 3"):
        fitted(X, H, Y, extra_data={"outer": (h, y)})


@pytest.mark.parametrize(
    "stages, message",
    [
        ([Stage("a", [0], ["b"]), Stage("b", [1], ["a"])], "cycle: . -> . -> ."),
        ([Stage("a", [0]), Stage("b", [1], ["c"])], "unknown parent 'c'"),
        ([Stage("a", [0]), Stage("b", [1])], "'a' feeds nothing"),
        ([Stage("a", [0]), Stage("a", [1])], "named 'a'"),
        ([Stage("a", [0]), Stage("b", [], ["a"])], "reads column 1"),
        ([Stage("a", [0, 5]), Stage("b", [1], ["a"])], "no column 5"),
        (
            [Stage("a", [0]), Stage("c", [], ["a"]), Stage("b", [1], ["c"])],
            "lacks stage 'c'",
        ),
    ],
)
def test_a_bad_graph_is_named(stages, message):
    X = points(5, 2)
    with pytest.raises(ValueError, match=message):
        NetworkModel(stages, X, {"a": X, "b": X[:, :1]})
