"""With `meta` as the default device, a tensor that ignores the data's device fails."""

import subprocess
import sys

import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from helpers import BOUNDS, fitted, points, runs

from botorch_nested import (
    Constraint,
    LogNestedAnalyticEI,
    LogNestedQuantileImprovement,
    NestedConfidenceBound,
    NestedOptimizer,
    gaussianity_test,
    qLogNestedExpectedImprovement,
)
from botorch_nested.numerics import linalg

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
devices = pytest.mark.parametrize(
    "device", ["cpu", pytest.param("cuda", marks=needs_cuda)]
)


@devices
@pytest.mark.parametrize(
    "options",
    [{}, {"kernel": "powexp", "trend": "quadratic", "noise": 1e-4}, {"noise": "learn"}],
)
def test_models_and_acquisitions_follow_the_data(device, options):
    def readings(device, default):
        X, H, Y, x = (
            t.to(device) for t in (*runs(14), points(4, seed=1).view(4, 1, 3))
        )
        # BoTorch itself draws its base samples on the default device.
        sampler = SobolQMCNormalSampler(torch.Size([16]), seed=0)
        sampler(fitted(X, H, Y).posterior(x))
        with torch.device(default):
            model = fitted(X, H, Y, bounds=[(0, 1)] * 3, **options)
            posterior = model.posterior(x.requires_grad_())
            values = [
                posterior.mean,
                posterior.quantile(0.3),
                posterior.first_order.quantile(0.3),
            ]
            values += [
                model.fantasize(x, sampler).posterior(x).variance,
                gaussianity_test(model).residuals,
            ]
            for acquisition in (
                LogNestedAnalyticEI(model, 1.0, X_pending=X[:1] / 2),
                LogNestedAnalyticEI(model, 1.0, form="full"),
                NestedConfidenceBound(model, 2.0),
                LogNestedQuantileImprovement(model, X, 0.1),
                qLogNestedExpectedImprovement(model, 1.0, sampler),
            ):
                values += torch.autograd.grad(acquisition(x).sum(), x)
            drawn = [
                draw_matheron_paths(model, torch.Size([2]))(X),
                model.posterior(X).rsample(),
            ]
        assert {value.device.type for value in values + drawn} == {device}
        return [value.cpu() for value in values]

    torch.testing.assert_close(
        readings(device, "meta"), readings("cpu", "cpu"), rtol=1e-4, atol=1e-6
    )


@devices
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"acquisition": "paper"},
        {
            "constraints": [Constraint("inner", high=1)],
            "costs": {"inner": 1, "outer": 2},
        },
    ],
)
def test_the_loop_follows_the_bounds(device, options):
    X, H, Y = runs(14)
    with torch.device("meta"):
        optimizer = NestedOptimizer(
            BOUNDS.to(device), inner_dims=[0, 1], n_init=5, **options
        )
        optimizer.tell(X, H, Y)
        optimizer.fail([0.5, 0.5, 0.5])
        optimizer.ask_stage()
        new = optimizer.ask(2)
    assert new.device.type == optimizer.result().X.device.type == device
    assert {run.origin.partition(",")[0] for run in optimizer.runs[-2:]} <= {
        "local",
        "global",
    }


def test_importing_and_optimising_change_no_global_state():
    script = """
import random, warnings, botorch, numpy as np, scipy.stats, torch
def state():
    seeds = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
    modes = torch.get_default_dtype(), torch.get_num_threads(), list(warnings.filters)
    return seeds, random.getstate(), modes
before = state()
import botorch_nested
botorch_nested.minimize(np.sin, lambda h, _: h[0], [(0, 5)], 6, progress=False)
assert state() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_no_function_that_mps_lacks_is_called(monkeypatch):
    for name in ("log_ndtr", "ndtri"):
        monkeypatch.delattr(torch.special, name)
    X, H, Y = runs(14)
    posterior = fitted(X, H, Y).posterior(points(2, seed=1))
    assert posterior.quantile(0.3).isfinite().all()
    assert posterior.first_order.quantile(0.3).isfinite().all()
    limit = Constraint("inner", high=1)
    optimizer = NestedOptimizer(BOUNDS, [0, 1], n_init=5, constraints=[limit])
    optimizer.tell(X, H, Y)
    assert optimizer.ask().isfinite().all()


def test_the_inverse_that_a_gpu_takes_gives_the_same_fit(monkeypatch):
    expected = fitted(*runs(14)).state_dict()
    monkeypatch.setattr(linalg, "_NEVER_STALL", ())
    torch.testing.assert_close(
        fitted(*runs(14)).state_dict(), expected, rtol=1e-5, atol=0
    )
