"""Extended precision against mpmath, and hand-written gradients against differences."""

import mpmath
import pytest
import torch
from helpers import points, runs
from torch.testing import assert_close

from botorch_nested import KrigingModel
from botorch_nested.numerics import extended

SMOOTH_KERNELS = ["gauss", "matern3_2", "matern5_2"]


@pytest.fixture(autouse=True)
def forty_digits():
    with mpmath.workdps(40):
        yield


def exact_correlation(name, a, b):
    pairs = zip(a.tolist(), b.tolist(), strict=True)
    square = sum((mpmath.mpf(x) - y) ** 2 for x, y in pairs)
    if name == "gauss":
        return mpmath.exp(-square / 2)
    y = mpmath.sqrt(square * (3 if name == "matern3_2" else 5))
    return (1 + y + (name == "matern5_2") * y**2 / 3) * mpmath.exp(-y)


def clustered(kernel):
    """Return a model with many runs close together, and points among those."""
    X = torch.cat([points(12, 2), 0.4 + 0.003 * points(12, 2, seed=1)])
    model = KrigingModel(X, (3 * X).sin().sum(-1, True), kernel=kernel, trend="linear")
    model.set_hyperparameters(lengthscale=0.8, variance=10.0)
    return model, 0.4 + 0.003 * points(3, 2, seed=2)


@pytest.mark.parametrize("name", SMOOTH_KERNELS)
def test_correlations_have_twenty_places(name):
    B = 4 * points(6) - 2
    A = torch.cat([B[:1], B[:2] + 1e-9, B[:2] + 1e-3, 3 * B[:2], 100 * B[:1]])
    squares = extended.squared_distances(extended.extend(A), extended.extend(B))
    head, tail = extended.correlation(name, squares)
    for i, a in enumerate(A):
        for j, b in enumerate(B):
            found = mpmath.mpf(head[i, j].item()) + tail[i, j].item()
            assert abs(found - exact_correlation(name, a, b)) < 1e-20


def test_products_with_large_entries_keep_twenty_places():
    torch.manual_seed(0)
    rows, matrix = torch.rand(3, 60).double() / 3, 1e6 * torch.randn(60, 4).double() / 3
    # As in a factorisation, the columns all but cancel on the rows.
    matrix -= torch.linalg.pinv(rows) @ (rows @ matrix - 0.01)
    head, tail = extended.Matrix.of(matrix).applied_to(extended.extend(rows))
    error = mpmath.matrix(head.tolist()) + mpmath.matrix(tail.tolist())
    error -= mpmath.matrix(rows.tolist()) * mpmath.matrix(matrix.tolist())
    assert max(map(abs, error)) < 1e-21


@pytest.mark.parametrize("kernel", SMOOTH_KERNELS)
def test_tiny_variances_keep_their_digits(kernel):
    model, x = clustered(kernel)
    solver = model.predictor.solver
    (scaled, basis), _ = model.predictor.fold(x.requires_grad_())
    k = [[exact_correlation(kernel, a, b) for b in solver.points[0]] for a in scaled[0]]
    rows = torch.nn.functional.pad(solver.from_basis[0], (24, 0))
    projection = mpmath.matrix(k) * mpmath.matrix(solver.from_kernel[0].tolist())
    projection += mpmath.matrix(basis[0].tolist()) * mpmath.matrix(rows.tolist())
    covariance = projection * mpmath.diag(solver.signs.tolist()) * projection.T
    covariance += mpmath.matrix(
        [[exact_correlation(kernel, a, b) for b in scaled[0]] for a in scaled[0]]
    )
    expected = x.new_tensor([list(map(float, row)) for row in covariance.tolist()])
    assert expected.diag().max() < 1e-8

    mean, variance = solver.moments(scaled, basis)
    assert_close(variance[0], expected.diag(), rtol=0, atol=1e-20)
    assert_close(
        mean[0], x.new_tensor(list(map(float, projection[:, 27]))), rtol=0, atol=1e-15
    )
    joint = solver.joint(scaled[:, None], basis[:, None])[1]
    assert_close(joint[0, 0], expected, rtol=0, atol=1e-20)


@pytest.mark.parametrize("trend", ["constant", "linear", "squares", "quadratic"])
@pytest.mark.parametrize("family", [[0, 4], [1, 3], [2, 2]])
def test_gradients_and_their_derivatives_match_differences(family, trend):
    X, H, _ = runs(15)
    model = KrigingModel(X, H, trend=trend).set_hyperparameters(family=family)
    predictor, x = model.predictor, points(4, seed=1).view(2, 2, 3).requires_grad_()
    assert torch.autograd.gradcheck(predictor.gradients, x, fast_mode=True)
    assert torch.autograd.gradgradcheck(predictor.moments, x, fast_mode=True)
    derivatives = predictor.gradients(x)[2]
    for column, step in enumerate(1e-5 * torch.eye(3).double()):
        above, below = (
            torch.stack(predictor.moments(x + s), -2) for s in (step, -step)
        )
        assert_close(
            derivatives[..., column, :], (above - below) / 2e-5, rtol=1e-5, atol=1e-7
        )
