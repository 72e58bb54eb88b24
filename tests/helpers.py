"""Small problems and checks that several test files share."""

import numpy as np
import torch
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from scipy.stats import qmc

from botorch_nested import NestedModel, fit_nested_model

BOUNDS = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.double)
PAIRS = [(0.0, 1.0)] * 3


def tensor(values):
    return torch.tensor(values, dtype=torch.double)


def points(n, d=3, seed=0):
    return torch.from_numpy(qmc.LatinHypercube(d, rng=seed).random(n))


def h_of(X):
    a, b = X[..., 0], X[..., 1]
    return torch.stack([torch.sin(5 * a) + b, torch.cos(4 * a * b + b)], -1)


def g_of(Z):
    """Reads both outputs of h, then the third input."""
    return (torch.sin(2 * Z[..., 0]) + (Z[..., 1] - Z[..., 2]) ** 2).unsqueeze(-1)


def runs(n=12, seed=0):
    X = points(n, seed=seed)
    return X, h_of(X), g_of(torch.cat([h_of(X), X[:, 2:]], -1))


def fitted(X, H, Y, **options):
    return fit_nested_model(NestedModel(X, H, Y, inner_dims=[0, 1], **options))


def inner(x):
    return np.array([np.sin(3 * x[0]) + x[1], x[0] * x[1]])


def outer(h, x):
    """Has its minimum of 0 inside the unit cube."""
    return (h[0] - 1.2) ** 2 + (h[1] - 0.1) ** 2 + (x[0] - 0.4) ** 2


def simulate(X):
    X = np.asarray(X)
    H = np.array([inner(x) for x in X])
    return H, np.array([outer(h, x[2:]) for h, x in zip(H, X, strict=True)])


def advance(optimizer, steps):
    for _ in range(steps):
        X = optimizer.ask()
        optimizer.tell(X, *simulate(X))
    return optimizer


def sampler(count=1024):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def search(acquisition, bounds=BOUNDS, q=1, **options):
    options = {
        "num_restarts": 3,
        "raw_samples": 64,
        "options": {"maxiter": 30},
    } | options
    return optimize_acqf(acquisition, bounds, q=q, **options)


def assert_gradient_matches_differences(function, X, rtol=1e-3):
    """Compare with central differences, at the step where they are steadiest.

    A short step measures the processor's rounding, and a long one crosses the kinks of
    a Monte Carlo average. The gradient under test has no say in the choice.
    """
    X = X.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(function(X).sum(), X)
    direction = torch.randn_like(X)

    @torch.no_grad()
    def slope(step):
        offset = step * direction
        return (function(X + offset).sum() - function(X - offset).sum()) / (2 * step)

    slopes = torch.stack([slope(step) for step in np.geomspace(3e-4, 3e-7, 7)])
    triples = slopes.unfold(0, 3, 1)
    expected = triples[triples.std(-1).argmin()].median()
    assert gradient.abs().sum() > 0
    torch.testing.assert_close(
        (gradient * direction).sum(), expected, rtol=rtol, atol=1e-8
    )
