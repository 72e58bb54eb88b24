"""The error of an emulator after so many runs, beside a Latin hypercube and dgpsi."""

import statistics
from collections.abc import Callable

import numpy as np
import torch
from scipy.stats import qmc

from benchmarks.arena.botorch_loops import Runs
from benchmarks.arena.chain import Chain
from benchmarks.arena.meter import Meter
from benchmarks.arena.ours import stages_of
from benchmarks.arena.problems import CHAINS
from botorch_nested import minimize_network

DEVELOPMENT = ("rankine", "solar", "heatsink", "tandem")
UNSEEN = ("hydrogen", "engine", "module")
PROBLEMS = (*DEVELOPMENT, *UNSEEN)
RUNS_PER_VARIABLE, TEST_POINTS, TEST_SEED, CANDIDATES = 8, 300, 99, 256


def ours(chain: Chain, budget: int, seed: int, U: np.ndarray, **options: int) -> list:
    stages = stages_of(chain)
    simulators = {
        s.name: link.function for s, link in zip(stages, chain.links, strict=True)
    }
    result = minimize_network(
        simulators,
        stages,
        chain.limits,
        budget,
        goal="explore",
        seed=seed,
        progress=False,
        **options,
    )
    return [result.emulator(chain.from_unit(U)).median.to_numpy()[:, -1]]


def ours_on_hypercube(chain: Chain, budget: int, seed: int, U: np.ndarray) -> list:
    return ours(chain, budget, seed, U, n_init=budget)


def stock_gp(chain: Chain, budget: int, seed: int, U: np.ndarray) -> list:
    """One GP on a Latin hypercube, with each of the usual scales. The best counts."""
    runs = Runs(Meter(chain, budget, seed), budget, seed)

    def mean(Y: torch.Tensor) -> np.ndarray:
        posterior = runs.stock_gp(Y).posterior(torch.from_numpy(U)[:, None])
        return posterior.mean.detach().numpy().ravel()

    pivots = [runs.pivot.item()] + [0.0] * bool(runs.Y.min() > 0)
    return [mean(runs.Y), *(np.exp(mean((runs.Y - p).log())) + p for p in pivots)]


def dgpsi_sequential(chain: Chain, budget: int, seed: int, U: np.ndarray) -> list:
    """dgpsi's linked GP, which runs where its variance is largest (ALM)."""
    runs, rng = (
        Runs(Meter(chain, budget, seed), 2 * (chain.dim + 1), seed),
        np.random.default_rng(seed),
    )
    while runs.meter.runs < budget:
        candidates = qmc.LatinHypercube(chain.dim, rng=rng).random(CANDIDATES)
        runs.add(candidates[_linked_gp(runs, candidates)[1].argmax()])
    return [_linked_gp(runs, U)[0]]


def _linked_gp(runs: Runs, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the predicted objectives, and the variances on the scale of the model."""
    import dgpsi

    tables = [table.numpy() for table in runs.outputs]
    if is_positive := tables[-1].min() > 0:
        tables[-1] = np.log(tables[-1])
    layers, inputs, fed = [], [], np.empty((len(runs.X), 0))
    for columns, table in zip(runs.chain.columns, tables, strict=True):
        Z, Y = np.hstack([fed, runs.X[:, columns]]), table[:, table.std(0) > 0]
        Y, local = (Y - Y.mean(0)) / Y.std(0), np.arange(fed.shape[1] or Z.shape[1])
        own = np.arange(len(local), Z.shape[1]) if len(local) < Z.shape[1] else None
        layers.append([])
        for y in Y.T:
            kernel = dgpsi.kernel(
                np.ones(Z.shape[1]),
                name="matern2.5",
                scale_est=True,
                input_dim=local,
                connect=own,
            )
            (gp := dgpsi.gp(Z, y[:, None], kernel)).train()
            layers[-1].append(dgpsi.container(gp.export(), local_input_idx=local))
        later = [None if own is None else U[:, columns]] * Y.shape[1]
        inputs.append(later if fed.size else U[:, columns])
        fed = Y
    (mean,), (variance,) = dgpsi.lgp(layers).predict(inputs)
    mean = tables[-1].mean() + tables[-1].std() * mean.ravel()
    return np.exp(mean) if is_positive else mean, variance.ravel()


METHODS: dict[str, Callable[..., list]] = {
    "ours": ours,
    "ours on a hypercube": ours_on_hypercube,
    "one GP": stock_gp,
    "dgpsi": dgpsi_sequential,
}


def trial(problem: str, method: str, seed: int) -> dict:
    """Return the RMS error over the spread, of the logarithm if all are positive."""
    chain = CHAINS[problem]()
    test = Runs(Meter(chain, TEST_POINTS, TEST_SEED), TEST_POINTS, TEST_SEED)
    truth, budget = test.Y.numpy().ravel(), RUNS_PER_VARIABLE * chain.dim

    def scaled(y: np.ndarray) -> np.ndarray:
        return np.log(y.clip(min=truth.min() / 10)) if truth.min() > 0 else y

    predictions = METHODS[method](chain, budget, seed, test.X.numpy())
    errors = [np.sqrt(np.mean((scaled(y) - scaled(truth)) ** 2)) for y in predictions]
    return {"runs": budget, "error": float(min(errors) / scaled(truth).std())}


def table(trials: list[dict]) -> list[dict]:
    rows = []
    for kind, names in {"seen": DEVELOPMENT, "unseen": UNSEEN}.items():
        ratios: dict[str, list[float]] = {"over one GP": [], "over dgpsi": []}
        for name in names:
            own = [t for t in trials if t["problem"] == name]
            errors = {
                method: statistics.geometric_mean(found)
                for method in METHODS
                if (found := [t["error"] for t in own if t["method"] == method])
            }
            if "ours" not in errors:
                continue
            rows.append({"problem": name, "runs": own[0]["runs"]})
            rows[-1] |= {method: f"{error:.3f}" for method, error in errors.items()}
            for key, found in ratios.items():
                if peer := errors.get(key.removeprefix("over ")):
                    found.append(errors["ours"] / peer)
                    rows[-1][key] = f"{found[-1]:.2f}"
        means = {
            k: f"{statistics.geometric_mean(v):.2f}" for k, v in ratios.items() if v
        }
        rows += [{"problem": f"**mean, {kind}**"} | means] if means else []
    return rows
