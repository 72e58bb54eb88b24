import numpy as np
import pytest
import torch
from helpers import BOUNDS, PAIRS, fitted, points, runs, search, tensor
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_nested import (
    ConflictingRunsWarning,
    LogNestedAnalyticEI,
    NestedModel,
    NestedOptimizer,
    fit_nested_model,
    qLogNestedExpectedImprovement,
)
from botorch_nested.test_functions import Camel4D, Smooth1D, Spike1D

X, H, Y = runs(14)
TEST_X = points(4, seed=9)
seeds = st.integers(0, 1000)


def repeated(shift=0.0):
    return (
        torch.cat([X, X[:3] + shift]),
        torch.cat([H, H[:3] + shift]),
        torch.cat([Y, Y[:3]]),
    )


def closing_in():
    offsets = torch.randn(150, 3, generator=torch.Generator().manual_seed(0)).double()
    x = torch.cat([X, 0.5 + 0.1 * offsets * 0.88 ** torch.arange(150)[:, None]])
    h = torch.sin(3 * x[:, :2]) - torch.sin(tensor(1.5))
    return x, h, h.square().sum(-1, keepdim=True) + (x[:, 2:] - 0.5) ** 2


def equal_h():
    h = torch.cat([H[:7], H[:7]])
    return X, h, h.sum(-1, keepdim=True) * X[:, 2:]


def chirp():
    x = points(200)
    h = torch.sin(60 * x[:, :1] ** 4)
    return x, h, h**2 + x[:, 2:]


AWKWARD = {
    "duplicates": repeated,
    "near duplicates": lambda: repeated(1e-10),
    "equal h": equal_h,
    "chirp": chirp,
    "closing in": closing_in,
    "constant y": lambda: (X, H, 0 * Y + 0.1),
    "constant h": lambda: (X, torch.cat([H, 0 * Y + 3], -1), Y),
    "zero h": lambda: (X, 0 * Y, X[:, 2:].sin()),
    "linear h": lambda: (X, X[:, :2] @ tensor([[1, 2, 3], [4, 5, 7]]), Y),
    "identical columns": lambda: (X, H[:, [0, 0, 1]], Y),
    "two runs": lambda: (X[:2], H[:2], Y[:2]),
    "twenty outputs": lambda: (X[:10], torch.sin(H[:10] @ points(2, 20)), Y[:10]),
    "float32": lambda: (X.float(), H.float(), (4000 * Y / Y.std()).float()),
}


def assert_works(model, x, y):
    probes = torch.cat([x[:3], TEST_X.to(x)]).requires_grad_()
    posterior = model.posterior(probes)
    for values in (
        posterior.mean,
        posterior.variance,
        posterior.rsample(torch.Size([4])),
    ):
        assert values.isfinite().all() and values.dtype == x.dtype
    acquisitions = [
        LogNestedAnalyticEI(model, y.max(), form=form)
        for form in ("product", "full", "exact")
    ]
    for acquisition in (qLogNestedExpectedImprovement(model, y.max()), *acquisitions):
        value = acquisition(probes[:, None])
        assert value.isfinite().all() and value.dtype == x.dtype
        assert torch.autograd.grad(value.sum(), probes)[0].isfinite().all()


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_works(case):
    x, h, y = AWKWARD[case]()
    assert_works(fitted(x, h, y, bounds=BOUNDS), x, y)
    optimizer = NestedOptimizer(PAIRS, inner_dims=[0, 1], n_init=2)
    optimizer.tell(x, h, y)
    new = optimizer.ask(2)
    assert ((new >= 0) & (new <= 1)).all()
    assert torch.cdist(new, x.double(), p=torch.inf).min() > 1e-8


def test_with_constant_y_the_search_fills_space():
    x = tensor([[0.0], [0.1], [0.2], [0.3], [1.0]])
    model = fit_nested_model(NestedModel(x, 2 * x, 0 * x + 7))
    optimizer = NestedOptimizer([(0, 1)], n_init=2)
    optimizer.tell(x, 2 * x, 0 * x + 7)
    for new in (
        search(LogNestedAnalyticEI(model, 7.0), BOUNDS[:, :1])[0],
        optimizer.ask(),
    ):
        assert new.item() == pytest.approx(0.65, abs=0.07)


def test_conflicting_rows_give_one_warning_that_names_them():
    x, h, y = repeated()
    y[15] += 1
    with pytest.warns(
        ConflictingRunsWarning, match="'outer'.* rows 1 and 15.*noise='learn'"
    ) as caught:
        model = fitted(x, h, y)
    assert len(caught) == 1
    assert_works(model, x, y)
    optimizer = NestedOptimizer(PAIRS, inner_dims=[0, 1], n_init=2)
    optimizer.tell(x, h, y)
    with pytest.warns(ConflictingRunsWarning, match="rows 1 and 15") as caught:
        optimizer.ask(3)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "function, n",
    [
        (Smooth1D, 10),
        (Smooth1D, 60),
        (Spike1D, 10),
        (Spike1D, 60),
        (Camel4D, 40),
        (Camel4D, 150),
    ],
)
def test_training_points_are_interpolated(function, n):
    function = function()
    low, high = function.bounds
    x = low + (high - low) * points(n, function.dim)
    h, y = function.run(x)
    posterior = fit_nested_model(NestedModel(x, h, y)).posterior(x.requires_grad_())
    assert (posterior.mean - y).abs().max() < 1e-4 * y.std()
    assert posterior.variance.sqrt().max() < 1e-3 * y.std()
    assert (
        torch.autograd.grad((posterior.mean + posterior.variance.sqrt()).sum(), x)[0]
        .isfinite()
        .all()
    )


@pytest.mark.parametrize("scale, shift", [(1e15, 0), (1e-15, 0), (1, 1e6)])
@pytest.mark.parametrize("part", range(3))
def test_units_change_neither_the_posterior_nor_the_next_points(part, scale, shift):
    def outcome(scale, shift):
        data = [X, H, Y, BOUNDS, TEST_X]
        for index in (0, 3, 4) if part == 0 else (part,):
            data[index] = data[index] * scale + shift
        x, h, y, bounds, test_x = data
        model = fitted(x, h, y, bounds=bounds)
        values = LogNestedAnalyticEI(model, y.max())(test_x[:, None]) - y.std().log()
        optimizer = NestedOptimizer(bounds, inner_dims=[0, 1], n_init=2)
        optimizer.tell(x, h, y)
        return values, (optimizer.ask(2) - bounds[0]) / (bounds[1] - bounds[0])

    assert_close(outcome(scale, shift), outcome(1, 0), rtol=1e-4, atol=1e-3)


@given(seeds)
def test_row_order_does_not_matter(seed):
    data, order = runs(seed=seed), np.random.default_rng(seed).permutation(12)
    first, second = (
        fitted(*d).posterior(TEST_X) for d in (data, [t[order] for t in data])
    )
    assert_close(
        [first.mean, first.variance],
        [second.mean, second.variance],
        rtol=1e-5,
        atol=1e-7,
    )


@given(seeds, st.floats(-8, 8), st.floats(-100, 100))
def test_predictions_follow_any_linear_change_of_units(seed, exponent, shift):
    (x, h, y), scale = runs(seed=seed), 10**exponent
    moved = fitted(x * scale, (shift - h) / scale, (y + shift) * scale).posterior(
        TEST_X * scale
    )
    plain = fitted(x, h, y).posterior(TEST_X).first_order
    assert_close(
        moved.first_order.mean / scale - shift, plain.mean, rtol=1e-5, atol=1e-6
    )
    assert_close(
        moved.first_order.variance / scale**2, plain.variance, rtol=1e-4, atol=1e-9
    )


@given(seeds, st.sampled_from(["exact", "product", "gaussian", "full"]))
def test_maximising_mirrors_minimising_and_batches_match_single_points(seed, form):
    x, h, y = runs(seed=seed)
    up = LogNestedAnalyticEI(fitted(x, h, y), y.max(), form=form)
    down = LogNestedAnalyticEI(fitted(x, h, -y), -y.max(), maximize=False, form=form)
    one_by_one = torch.cat([down(point[None]) for point in TEST_X])
    assert_close(
        up(TEST_X.view(2, 2, 1, 3)).flatten(), one_by_one, rtol=1e-5, atol=1e-7
    )


def with_value(table, value):
    table = table.clone()
    table[4, -1] = value
    return table


@pytest.mark.parametrize(
    "change, message",
    [
        (
            {"train_X": with_value(X, torch.nan)},
            "train_X holds nan in row 4, column 2. Drop",
        ),
        ({"train_H": with_value(H, torch.inf)}, "train_H holds inf in row 4, column 1"),
        ({"train_Y": Y[:5]}, "train_Y has 5 rows but train_X has 14"),
        ({"train_Y": Y[:, 0]}, "train_Y has shape .*unsqueeze"),
        ({"inner_dims": [0], "outer_dims": [2]}, "Column 1 is in neither"),
        ({"bounds": [(0, 1), (2, 2), (0, 1)]}, "bounds of column 1 .* low below high"),
        ({"bounds": [(0, 1)]}, "bounds covers 1 columns"),
        ({"bounds": np.eye(2)}, "list of pairs.*torch.tensor"),
        ({"kernel": "rbf"}, "Unknown kernel 'rbf'"),
        ({"trend": "cubic"}, "Unknown trend 'cubic'"),
        ({"noise": -1.0}, "noise must be"),
        ({"noise": {"last": "learn"}}, "unknown stage 'last'"),
        ({"train_X": torch.zeros(5001, 3)}, "limit of the exact model is 5000"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        NestedModel(**{"train_X": X, "train_H": H, "train_Y": Y} | change)
