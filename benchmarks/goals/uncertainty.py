"""The runs to a robust optimum, beside BoTorch's risk-averse loop and COBYQA."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement, qSimpleRegret
from botorch.acquisition.risk_measures import RiskMeasureMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import optimize, stats
from scipy.stats import qmc
from torch import Tensor

from benchmarks.arena.ours import constraints_of, stages_of
from benchmarks.goals.scatter import PROBLEMS, RELIABILITY, Scattered, reference
from botorch_nested import NestedOptimizer, Uncertain, Variable
from botorch_nested.numerics.gaussian import normal_nodes

# A design is the robust optimum within this share of the way from a median design, if
# its constraints truly hold this often.
TOLERANCE, LEAST_RELIABILITY = 0.02, 0.98
SCENARIOS = 16
# Yields the runs so far, the nominal point to recommend, and what is claimed of it.
Recommendations = Iterator[tuple[int, np.ndarray, dict]]


def ours(problem: Scattered, seed: int) -> Recommendations:
    chain, bounds = problem.chain, []
    for column, (limits, sd) in enumerate(zip(chain.limits, problem.sd, strict=True)):
        mean = problem.means.get(column)
        bounds.append(
            Variable(*limits, sd=sd or None)
            if mean is None
            else Uncertain(stats.norm(mean, sd))
        )
    stages, options = (
        stages_of(chain),
        {"risk": problem.risk, "reliability": RELIABILITY},
    )
    optimizer = NestedOptimizer(
        bounds, stages=stages, constraints=constraints_of(chain), seed=seed, **options
    )
    while (job := optimizer.ask_stage(problem.budget)) is not None:
        for position in range(len(stages)):
            job = optimizer.tell_stage(job, chain.simulate(position, *job.arguments))
        if _is_checkpoint(problem, runs := len(optimizer.runs)):
            result = optimizer.result()
            claims = {
                "claims": result.feasible,
                "is_supported": result.risk.is_supported,
            }
            yield runs, result.x, claims | {"interval": result.risk.objective[1:]}


def _is_checkpoint(problem: Scattered, runs: int) -> bool:
    return runs >= 2 * (problem.chain.dim + 1) and not runs % (problem.chain.dim + 1)


def _offsets(problem: Scattered) -> np.ndarray:
    """Return a few scenarios with the exact mean and covariance."""
    k, offsets = np.count_nonzero(problem.sd), np.zeros((SCENARIOS, problem.chain.dim))
    offsets[:, problem.sd > 0] = normal_nodes(SCENARIOS, k, torch.zeros(0).double())
    return offsets * problem.sd


def _levels(problem: Scattered) -> np.ndarray:
    """So few scenarios show no far quantile, so the peers add deviations to means."""
    level = 0.5 if problem.risk == "mean" else problem.risk
    return stats.norm.ppf([level, *[RELIABILITY] * problem.chain.sides.shape[1]])


class PenalisedRisk(RiskMeasureMCObjective):
    """Minus the objective's risk, less an exact penalty on unreliable constraints."""

    def __init__(self, levels: np.ndarray, penalty: float) -> None:
        super().__init__(SCENARIOS)
        self.levels, self.penalty = torch.from_numpy(levels), penalty

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        table = samples.unflatten(-2, (-1, SCENARIOS))
        risks = table.mean(-2) + self.levels * table.std(-2, correction=0)
        return -risks[..., 0] - self.penalty * risks[..., 1:].clamp(min=0).sum(-1)


def botorch_loop(problem: Scattered, seed: int) -> Recommendations:
    """BoTorch's tutorial on input noise, with a GP for each output."""
    chain, rng = problem.chain, np.random.default_rng(seed)
    (low, high), d = np.transpose(chain.limits), chain.dim
    U = qmc.LatinHypercube(d, rng=rng).random(2 * (d + 1))
    Y = np.array([problem.run(chain.from_unit(u)) for u in U])
    cube, fixed = (
        torch.tensor([[0.0] * d, [1.0] * d]).double(),
        dict.fromkeys(problem.means, 0.5),
    )
    search: Any = {
        "q": 1,
        "num_restarts": 4,
        "raw_samples": 64,
        "options": {"maxiter": 40},
    }
    search |= {"fixed_features": fixed or None, "retry_on_optimization_warning": False}
    while True:
        perturbation = InputPerturbation(
            torch.from_numpy(_offsets(problem) / (high - low))
        )
        gp = SingleTaskGP(
            torch.from_numpy(U), torch.from_numpy(Y), input_transform=perturbation
        )
        fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
        objective = PenalisedRisk(
            _levels(problem),
            10 * Y[:, 0].std() / Y[:, 1:].std().clip(1e-9) if chain.constraints else 0,
        )
        options = {
            "objective": objective,
            "sampler": SobolQMCNormalSampler(torch.Size([32])),
        }
        if _is_checkpoint(problem, len(U)):
            best = optimize_acqf(qSimpleRegret(gp, **options), cube, **search)[0]
            yield len(U), chain.from_unit(best[0].numpy()), {}
        if len(U) >= problem.budget:
            return
        designs = torch.from_numpy(U).clone()
        designs[:, list(fixed)] = 0.5
        with torch.no_grad():
            best_f = objective(gp.posterior(designs[:, None]).mean).max()
        u = optimize_acqf(
            qLogExpectedImprovement(gp, best_f, **options), cube, **search
        )[0][0].numpy()
        u[list(fixed)] = rng.random(len(fixed))  # As in the tutorial on environments.
        U, Y = np.vstack([U, u]), np.vstack([Y, problem.run(chain.from_unit(u))])


def cobyqa(problem: Scattered, seed: int) -> Recommendations:
    """Each design is run in the same scenarios, for up to twenty times the budget."""
    seen, d = [], len(problem.chosen)

    @cache
    def risks(u: tuple[float, ...]) -> np.ndarray:
        x = problem.nominal(np.clip(u, 0, 1))
        table = np.array(list(map(problem.run, x + _offsets(problem))))
        seen.append((x, found := table.mean(0) + _levels(problem) * table.std(0)))
        return found

    limit = optimize.NonlinearConstraint(lambda u: risks(tuple(u))[1:], -np.inf, 0)
    with suppress(np.linalg.LinAlgError):
        optimize.minimize(
            lambda u: risks(tuple(u))[0],
            np.random.default_rng(seed).uniform(0.25, 0.75, d),
            method="COBYQA",
            bounds=[(0, 1)] * d,
            constraints=[limit] if problem.chain.constraints else [],
            options={
                "maxfev": 20 * problem.budget // SCENARIOS,
                "initial_tr_radius": 0.2,
            },
        )
    last = None
    for count in np.unique(np.geomspace(d + 1, len(seen), 12).astype(int)).tolist():
        x, _ = min(
            seen[:count], key=lambda s: ((s[1][1:] - 1e-3).clip(0).sum(), s[1][0])
        )
        if x is not last:
            yield count * SCENARIOS, (last := x), {}


METHODS: dict[str, Callable[[Scattered, int], Recommendations]] = {
    "ours": ours,
    "botorch": botorch_loop,
    "cobyqa": cobyqa,
}


def trial(problem: str, method: str, seed: int) -> dict:
    """Judge each recommendation by brute force. Ours also has to support it."""
    stated, known, points, solved = PROBLEMS[problem](), reference(problem), [], None
    for runs, x, claims in METHODS[method](stated, seed):
        table = stated.sampled(x)
        risk, held = (
            stated.risk_of(table[:, 0]),
            (table[:, 1:] <= 0).mean(0).min(initial=1),
        )
        excess = (risk - known["optimum"]) / (known["median"] - known["optimum"])
        points.append(
            {"runs": runs, "risk": risk, "excess": excess, "reliability": held} | claims
        )
        if solved is None and excess <= TOLERANCE and held >= LEAST_RELIABILITY:
            solved = runs
        if solved and (method != "ours" or claims["is_supported"] and runs > solved):
            break
    return {"solved": solved, "points": points}


def table(trials: list[dict]) -> list[dict]:
    rows = []
    for name in PROBLEMS:
        own = {
            m: [t for t in trials if (t["problem"], t["method"]) == (name, m)]
            for m in METHODS
        }
        if not own["ours"]:
            continue
        rows.append({"problem": name})
        for method, found in own.items():
            if found:
                median = np.median([t["solved"] or np.inf for t in found])
                solved = f"({sum(bool(t['solved']) for t in found)} of {len(found)})"
                rows[-1][method] = f"{median:g} {solved}".replace("inf", "never")
        finals = [t["points"][-1] for t in own["ours"]]
        claimed = [
            p
            for t in own["ours"]
            for p in t["points"]
            if p["claims"] and p["is_supported"]
        ]
        rows[-1]["our final excess"] = f"{np.median([p['excess'] for p in finals]):.1%}"
        if PROBLEMS[name]().chain.constraints and claimed:
            rows[-1]["least true reliability"] = (
                f"{min(p['reliability'] for p in claimed):.1%}"
            )
    return rows
