"""Our search through `optimize_acqf`, and what it shares with the loop."""

import pytest
import torch
from botorch.acquisition import AcquisitionFunction, qKnowledgeGradient
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf
from helpers import BOUNDS, fitted, points, runs, tensor
from torch.testing import assert_close

from botorch_nested import (
    LogNestedAnalyticEI,
    NestedAnalyticEI,
    NestedConfidenceBound,
    NestedOptimizer,
    gen_nested_candidates,
    gen_nested_initial_conditions,
    qLogNestedExpectedImprovement,
)
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.strategy.tuning import Tuning

OURS = {
    "gen_candidates": gen_nested_candidates,
    "ic_generator": gen_nested_initial_conditions,
}
WIDE_BOUNDS = tensor([[0, -1e4, 0], [1e-3, 1e4, 1]])


class Bowl(AcquisitionFunction):
    """Peaks where the j-th of q points is j + 1 fifths of the way through the box."""

    def __init__(self, height):
        super().__init__(None)
        self.height = height

    def forward(self, X):
        U = (X - WIDE_BOUNDS[0]) / (WIDE_BOUNDS[1] - WIDE_BOUNDS[0])
        peak = torch.arange(1, X.shape[-2] + 1)[:, None] / 5
        return -self.height * (U - peak).square().sum((-2, -1))


@pytest.fixture(scope="module")
def model():
    return fitted(*runs(16))


@pytest.mark.parametrize("height", [1e-9, 1e9])
@pytest.mark.parametrize("q", [1, 3])
def test_it_finds_a_known_peak_in_any_units_and_keeps_fixed_features(q, height):
    X, value = optimize_acqf(
        Bowl(height), WIDE_BOUNDS, q, 4, 50, fixed_features={2: 0.3}, **OURS
    )
    U = (X - WIDE_BOUNDS[0]) / (WIDE_BOUNDS[1] - WIDE_BOUNDS[0])
    peak = torch.arange(1, q + 1).double()[:, None].expand(-1, 2) / 5
    assert_close(U[:, :2], peak, rtol=0, atol=2e-3)
    assert (X[:, 2] == 0.3).all() and value == Bowl(height)(X)


@pytest.mark.parametrize(
    "kind", [LogNestedAnalyticEI, NestedAnalyticEI, NestedConfidenceBound]
)
def test_it_beats_a_dense_sample(model, kind):
    acquisition = kind(model, 1.5)
    _, value = optimize_acqf(acquisition, BOUNDS, 1, 10, 256, **OURS)
    assert value >= acquisition(points(2000, seed=3)[:, None]).max()


@pytest.mark.parametrize("sequential", [False, True])
def test_a_batch_is_about_as_good_as_the_stock_one(model, sequential):
    acquisition = qLogNestedExpectedImprovement(model, 1.5)
    ours, stock = (
        optimize_acqf(acquisition, BOUNDS, 2, 8, 128, sequential=sequential, **search)[
            0
        ]
        for search in (OURS, {})
    )
    assert acquisition(ours) > acquisition(stock) - 0.1


def test_starts_lie_beside_the_best_run_and_follow_the_seed(model):
    X, _, Y = runs(16)
    acquisition = LogNestedAnalyticEI(model, Y.max())
    starts, again = (
        gen_nested_initial_conditions(
            acquisition, BOUNDS, 1, 8, 96, options={"seed": 1}
        )
        for _ in range(2)
    )
    assert starts.shape == (8, 1, 3) and torch.equal(starts, again)
    assert (starts - X[Y.argmax()]).norm(dim=-1).min() < 0.2


@pytest.mark.parametrize("limit", [{"options": {"maxiter": 0}}, {"timeout_sec": 0.0}])
def test_it_stops_when_told(limit):
    starts = WIDE_BOUNDS.mean(0).view(1, 1, 3)
    found, _ = gen_nested_candidates(starts, Bowl(1), *WIDE_BOUNDS, **limit)
    assert_close(found, starts)


def test_what_it_cannot_honour_is_refused(model):
    acquisition = LogNestedAnalyticEI(model, 1.5)
    constraint = [(torch.tensor([0, 1]), tensor([1, 1]), 0.5)]
    for name, generator in OURS.items():
        for kind in ("inequality_constraints", "equality_constraints"):
            with pytest.raises(UnsupportedError, match=f"leave out {name}"):
                optimize_acqf(
                    acquisition, BOUNDS, 1, 2, 8, **{name: generator, kind: constraint}
                )
    with pytest.raises(UnsupportedError, match="no options"):
        optimize_acqf(acquisition, BOUNDS, 1, 2, 8, {"ftol": 1e-3}, **OURS)
    with pytest.raises(UnsupportedError, match="finite"):
        gen_nested_candidates(points(1)[None], acquisition)
    with pytest.raises(UnsupportedError, match="one-shot"):
        gen_nested_initial_conditions(qKnowledgeGradient(model, 2), BOUNDS, 1, 2, 8)
    with pytest.raises(ValueError, match="more raw samples"):
        gen_nested_initial_conditions(acquisition, BOUNDS, 1, 8, 2)
    with pytest.raises(ValueError, match="power of 2"):
        LogNestedAnalyticEI(model, 1.5, nodes=10)


def test_the_loops_score_is_the_public_full_form():
    optimizer = NestedOptimizer(BOUNDS, [0, 1], n_init=5)
    optimizer.tell(*runs(16))
    goal = optimizer._goal()
    acquisition = goal.acquisition(Surrogate([goal.step(Tuning())]))
    public = LogNestedAnalyticEI(
        acquisition.model, acquisition.best_loss, False, "full", nodes=16
    )
    U = points(20, seed=1)[:, None]
    ours, theirs = acquisition(U), public(U.unsqueeze(-2))
    # Only the public form has a fat tail, which lies near a log of -80.
    is_above_tail = ours > -60
    assert is_above_tail.sum() > 10
    assert_close(theirs[is_above_tail], ours[is_above_tail])


def test_an_acquisition_is_only_called_with_the_q_that_was_given(model):
    class OfPairs(qLogNestedExpectedImprovement):
        def forward(self, X):
            assert X.shape[-2] == 2
            return super().forward(X)

    starts = gen_nested_initial_conditions(OfPairs(model, 1.0), BOUNDS, 2, 3, 16)
    assert starts.shape == (3, 2, 3)
