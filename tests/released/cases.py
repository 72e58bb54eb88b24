"""The problems behind the stored samples."""

import numpy as np
import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from helpers import inner, outer, points, runs, sampler
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_nested import (
    Choice,
    KrigingModel,
    LogNestedAnalyticEI,
    LogNestedQuantileImprovement,
    NestedConfidenceBound,
    NestedModel,
    NetworkModel,
    Stage,
    Variable,
    qLogNestedExpectedImprovement,
)
from botorch_nested.integrations.ax import configure_nested
from botorch_nested.integrations.optuna import report_intermediates

NAMED_BOUNDS = dict.fromkeys("abc", (0.0, 1.0))
MIXED_BOUNDS = {
    "a": Variable(0, 1, step=0.125),
    "b": (0.0, 1.0),
    "resin": Choice(["epoxy", "bmi", "peek"]),
}
PROBES = points(5, seed=9)


def wide_runs():
    X, _, Y = runs(20)
    times = torch.linspace(0.1, 3, 24, dtype=torch.double)
    return X, torch.sin(3 * X[:, :1] * times) + X[:, 1:2] ** times, Y


def other_models():
    """Unfitted models of the kinds that store most differently from the plain one."""
    X, H, Y = runs(16)
    H, Y = (2 * H).exp(), (3 * Y).exp()
    chain = [Stage("a", [0, 1]), Stage("b", [], ["a"]), Stage("c", [2], ["b"])]
    return {
        "skewed": NestedModel(X, H, Y, [0, 1]),
        "noisy": NestedModel(X, H, Y, [0, 1], noise={"inner": 0.01, "outer": "learn"}),
        "network": NetworkModel(chain, X, {"a": H, "b": H.sqrt(), "c": Y}),
        "kriging": KrigingModel(X, H, trend="linear"),
    }


def acquisitions(model):
    best = model.outer.train_Y.min()
    return {
        "exact": LogNestedAnalyticEI(model, best, maximize=False),
        "full": LogNestedAnalyticEI(model, best, False, "full", X_pending=points(1)),
        "sampled": qLogNestedExpectedImprovement(model, best, sampler(32)),
        "bound": NestedConfidenceBound(model, 2.0),
        "quantile": LogNestedQuantileImprovement(model, model.train_X, 1e-3),
    }


def named_inner(x):
    return {"gap": x[0] - x[1], "curve": inner(x)}


def two_objectives(h, x):
    return {"mass": h["gap"] ** 2 + x[0], "life": h["curve"].sum() + x[0]}


def constraints_of_every_kind():
    return [
        "a + b <= 1.6",
        "a * b + (resin == 'bmi') <= 1.3",
        "gap <= 0.6",
        LinearConstraint([[1, -1, 0]], -0.9, 0.9),
        NonlinearConstraint(np.sum, 0.1, np.inf),
    ]


def optuna_objective(trial):
    a, b, c = (trial.suggest_float(name, 0, 1) for name in "abc")
    report_intermediates(trial, h := inner([a, b]))
    return float(outer(h, [c]))


def new_ax_client():
    client = Client()
    client.configure_experiment(
        [RangeParameterConfig(name, (0.0, 1.0), "float") for name in "abc"]
    )
    client.configure_optimization("-f")
    configure_nested(client, ["h1", "h2"], ["a", "b"], n_init=5)
    return client


def advance_ax(client, count):
    """Run trials, and return their objectives."""
    values = []
    for _ in range(count):
        ((index, point),) = client.get_next_trials(1).items()
        h1, h2 = inner([point["a"], point["b"]]).tolist()
        values.append(outer([h1, h2], [point["c"]]))
        client.complete_trial(index, {"h1": h1, "h2": h2, "f": values[-1]})
    return values
