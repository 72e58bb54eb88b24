"""Problems of design under uncertainty, and their true risks by brute force."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import torch
from scipy import optimize, stats
from scipy.stats import qmc

from benchmarks import records
from benchmarks.arena.chain import Bound, Chain, Link
from benchmarks.arena.problems import CHAINS
from botorch_nested.test_functions.fuselage import FuselageAssembly

RELIABILITY = 0.99
OPTIMA = records.RESULTS / "robust_optima.json"


@dataclass(frozen=True)
class Scattered:
    """A chain whose variables scatter normally.

    Attributes:
        chain: The simulators, and constraints on the first one's outputs.
        sd: The `d` deviations, with 0 for a variable that is exact.
        risk: "mean", or the level of a quantile.
        means: By column, those of the variables that are not chosen.
        samples: The scenarios of a true risk.
    """

    chain: Chain
    sd: np.ndarray
    risk: str | float = "mean"
    means: dict[int, float] = field(default_factory=dict)
    samples: int = 2048

    @property
    def chosen(self) -> list[int]:
        return [column for column in range(self.chain.dim) if column not in self.means]

    @property
    def budget(self) -> int:
        return self.chain.budget

    def nominal(self, u: np.ndarray) -> np.ndarray:
        """Map the unit values of the chosen variables to a whole point."""
        x, (low, high) = np.zeros(self.chain.dim), np.transpose(self.chain.limits)
        x[self.chosen] = low[self.chosen] + u * (high - low)[self.chosen]
        x[list(self.means)] = list(self.means.values())
        return x

    def run(self, x: np.ndarray) -> np.ndarray:
        """Return the objective, and the excess over each constraint."""
        outputs: list[np.ndarray] = []
        for position, columns in enumerate(self.chain.columns):
            outputs.append(self.chain.simulate(position, *outputs[-1:], x[columns]))
        return np.append(outputs[-1], self.chain.excess(outputs[0]))

    def scenarios(self, count: int) -> np.ndarray:
        """Return `count x d` offsets, from another sequence than our loop's."""
        offsets = np.zeros((count, self.chain.dim))
        sobol = qmc.Sobol(np.count_nonzero(self.sd), rng=99).random(count)
        offsets[:, self.sd > 0] = stats.norm.ppf(sobol)
        return offsets * self.sd

    def sampled(self, x: np.ndarray, count: int | None = None) -> np.ndarray:
        return np.array(list(map(self.run, x + self.scenarios(count or self.samples))))

    def risk_of(self, objectives: np.ndarray) -> float:
        is_mean = self.risk == "mean"
        return float(
            objectives.mean() if is_mean else np.quantile(objectives, self.risk)
        )


def beam() -> Scattered:
    """The cantilever of Wu et al. (2001), with scatter in its section too."""

    def section(x: np.ndarray) -> list[float]:
        w, t, across, down, strength, modulus = x
        stress = 600 * (down / t + across / w) / (w * t)
        sag = 4e6 / (modulus * w * t) * np.hypot(down / t**2, across / w**2)
        return [w * t, stress / strength, sag]

    means, sd = (
        {2: 500.0, 3: 1000.0, 4: 4e4, 5: 2.9e7},
        np.array([0.02, 0.02, 100, 100, 2e3, 1.45e6]),
    )
    limits = [(1.5, 5.0)] * 2 + [
        (m - 3.7 * sd[k], m + 3.7 * sd[k]) for k, m in means.items()
    ]
    links = [Link(section, limits), Link(lambda h, _: h[0])]
    constraints = [Bound(1, high=1.0), Bound(2, high=2.2535)]
    return Scattered(
        Chain(links, minimum=np.nan, constraints=constraints), sd, means=means
    )


def tandem() -> Scattered:
    sd = np.array([5, 5, 25, 5, 0.01, 0, 3])
    return Scattered(CHAINS["tandem"](), sd, risk=0.9, samples=128)


def fuselage() -> Scattered:
    problem = FuselageAssembly()
    limits, tensor = problem.bounds.T.tolist(), torch.from_numpy
    links = [
        Link(lambda x: problem.inner(tensor(x)).numpy(), limits[:10]),
        Link(lambda h, x: problem.outer(tensor(h), tensor(x)).item(), limits[10:]),
    ]
    sd = np.repeat([10.0, 0.0], [10, 5])
    return Scattered(Chain(links, minimum=np.nan), sd, samples=256)


def hydrogen() -> Scattered:
    """The methane that slips through the reformer is limited."""
    chain = replace(CHAINS["hydrogen"](), constraints=[Bound(0, high=0.2)])
    return Scattered(chain, np.array([8, 0.5, 0.1, 8, 0, 0, 0]))


def engine() -> Scattered:
    """The peak pressure and the nitric oxide are limited."""
    constraints = [Bound(4, high=150.0), Bound(6, high=1.5)]
    chain = replace(CHAINS["engine"](), constraints=constraints)
    return Scattered(chain, np.array([0, 0.01, 0.012, 0.08, 0, 0, 0]), risk=0.9)


PROBLEMS: dict[str, Callable[[], Scattered]] = {
    make.__name__: cache(make) for make in (beam, tandem, fuselage, hydrogen, engine)
}


@cache
def reference(name: str) -> dict[str, float]:
    """Return the least true risk, and the median of feasible random designs."""
    stored = json.loads(OPTIMA.read_text()) if OPTIMA.exists() else {}
    if name in stored:
        return stored[name]
    problem = PROBLEMS[name]()
    d = len(problem.chosen)

    @cache
    def measures(u: tuple[float, ...], count: int) -> np.ndarray:
        table = problem.sampled(problem.nominal(np.clip(u, 0, 1)), count)
        tails = np.quantile(table[:, 1:], RELIABILITY, 0)
        return np.array([problem.risk_of(table[:, 0]), *tails, -1])

    def solved(start: np.ndarray, count: int) -> optimize.OptimizeResult:
        return optimize.minimize(
            lambda u: measures(tuple(u), count)[0] / scale,
            start,
            method="SLSQP",
            bounds=[(0, 1)] * d,
            constraints={
                "type": "ineq",
                "fun": lambda u: -measures(tuple(u), count)[1:],
            },
            options={"eps": 1e-4, "ftol": 1e-5, "maxiter": 60},
        )

    U = qmc.LatinHypercube(d, rng=0).random(256)
    table = np.array([problem.run(problem.nominal(u)) for u in U])
    (feasible,) = (table[:, 1:] <= 0).all(-1).nonzero()
    scale, starts = (
        table[feasible, 0].std(),
        U[feasible[table[feasible, 0].argsort()[:4]]],
    )
    rough = [solved(u, 16) for u in starts]
    best = min(
        rough, key=lambda r: r.fun + 1e3 * measures(tuple(r.x), 16)[1:].max().clip(0)
    )
    optimum = float(solved(best.x, problem.samples).fun * scale)
    stored[name] = {"optimum": optimum, "median": float(np.median(table[feasible, 0]))}
    OPTIMA.write_text(json.dumps(stored) + "\n")
    return stored[name]
