"""A lens coating with a rule, a material choice and a step, against Optuna and Ax.

    python -m benchmarks.design_problem

It goes on from the stored trials, and prints the table of docs/problems.md. The optics
come from tmm (Byrnes). The indices are typical ones, and the prices are made up.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks import records
from botorch_nested import Cheap, Choice, Variable, minimize

PATH = records.RESULTS / "design_problem.jsonl"
BUDGET, SEEDS = 40, range(5)
# A step of Ax takes some ten seconds here, so it gets only the first half of the runs.
HALF = BUDGET // 2

WAVELENGTHS = np.linspace(420.0, 680.0, 11)  # nm
# The index at 550 nm, Cauchy's B in square microns, and the rate in nm an hour.
MATERIALS = {
    "hafnia": (1.95, 0.015, 900.0),
    "titania": (2.35, 0.060, 500.0),
    "alumina": (1.65, 0.005, 1400.0),
    "zirconia": (2.05, 0.020, 1000.0),
    "tantala": (2.12, 0.025, 700.0),
}
# In nm, from the air inwards: magnesium fluoride, the material, silica, the material.
LAYERS = {"cap": (60, 130), "upper": (10, 150), "spacer": (10, 60), "lower": (5, 40)}
# The cap is laid down in passes of this thickness.
STEP = 5
# A thicker stack would crack.
THICKEST = 240
RULE = f"cap + upper + spacer + lower <= {THICKEST}"


def stack(x: np.ndarray) -> np.ndarray:
    """Four thicknesses and a material -> 11 reflectances (%), and hours of coating."""
    import tmm

    *depths, position = x
    index, dispersion, rate = list(MATERIALS.values())[int(position)]
    spectrum = []
    for wavelength in WAVELENGTHS:
        high = index + dispersion * ((1e3 / wavelength) ** 2 - 0.55**-2)
        indices = [1.0, 1.38, high, 1.46, high, 1.52]
        light = tmm.coh_tmm("s", indices, [np.inf, *depths, np.inf], 0, wavelength)
        spectrum.append(100 * light["R"])
    hours = (depths[0] + depths[2]) / 1800.0 + (depths[1] + depths[3]) / rate
    return np.append(spectrum, hours)


def cost(h: np.ndarray, _: np.ndarray | None = None) -> float:
    """Lost light, the tint of an uneven spectrum, and the time in the coater."""
    return float(h[:-1].mean() + 0.5 * h[:-1].std() + 0.5 * h[-1])


def cost_at(point: dict) -> float:
    position = list(MATERIALS).index(point["material"])
    return cost(stack(np.array([*(point[name] for name in LAYERS), position])))


def ours(seed: int, outer: Callable = cost, budget: int = BUDGET) -> list[float]:
    bounds = {
        **LAYERS,
        "cap": Variable(*LAYERS["cap"], step=STEP),
        "material": Choice(list(MATERIALS)),
    }
    result = minimize(
        stack, outer, bounds, budget, constraints=RULE, seed=seed, progress=False
    )
    assert (result.X[:, :4].sum(-1) <= THICKEST).all()
    return result.Y[:, 0].tolist()


def optuna_default(seed: int, narrowing: bool, budget: int = BUDGET) -> list[float]:
    """Optuna has no rules, so it gets this one in each of the two ways it offers.

    Either each range is narrowed to what the earlier layers have left, or the rule is a
    constraint; trials that break that are told their cost but not counted.
    """
    import optuna

    study = optuna.create_study(sampler=type(optuna.create_study().sampler)(seed=seed))
    values: list[float] = []
    while len(values) < budget:
        trial = study.ask()
        point = {"material": trial.suggest_categorical("material", list(MATERIALS))}
        spare = THICKEST - sum(low for low, _ in LAYERS.values())
        for name in ("cap", "lower", "spacer", "upper"):
            low, high = LAYERS[name]
            high = min(high, low + max(spare, 0)) if narrowing else high
            step = STEP if name == "cap" else None
            point[name] = trial.suggest_float(name, low, high, step=step)
            spare -= point[name] - low
        if not narrowing:
            trial.set_constraint("thickness", -spare)
        study.tell(trial, value := cost_at(point))
        if narrowing or spare >= 0:
            values.append(value)
    return values


def ax_default(seed: int, budget: int = HALF) -> list[float]:
    """Ax gets the rule as a parameter constraint, and the cap as a number of passes."""
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    passes = tuple(end // STEP for end in LAYERS["cap"])
    client = Client(random_seed=seed)
    client.configure_experiment(
        [
            RangeParameterConfig("passes", passes, "int"),
            *(RangeParameterConfig(n, LAYERS[n], "float") for n in list(LAYERS)[1:]),
            ChoiceParameterConfig("material", list(MATERIALS), "str", is_ordered=False),
        ],
        [RULE.replace("cap", f"{STEP} * passes")],
    )
    client.configure_optimization("-cost")
    values = []
    for _ in range(budget):
        ((index, point),) = client.get_next_trials(1).items()
        values.append(cost_at(point | {"cap": STEP * point["passes"]}))
        client.complete_trial(index, {"cost": values[-1]})
    return values


METHODS: dict[str, Callable[..., list[float]]] = {
    "ours": ours,
    "ours, `Cheap` cost": partial(ours, outer=Cheap(cost)),
    "Optuna, narrowed ranges": partial(optuna_default, narrowing=True),
    "Optuna, constraint": partial(optuna_default, narrowing=False),
    "Ax": ax_default,
}


def run(methods: list[str], path: Path = PATH, **options: int) -> None:
    """Run the trials that the file lacks."""
    done = {(trial["method"], trial["seed"]) for trial in records.load(path)}
    for method in methods:
        for seed in (seed for seed in SEEDS if (method, seed) not in done):
            torch.manual_seed(seed)
            began = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                values = METHODS[method](seed, **options)
            trial = {
                "method": method,
                "seed": seed,
                "values": [round(value, 6) for value in values],
                "seconds": round(time.process_time() - began, 1),
            }
            versions = records.environment(also=("tmm", "optuna", "ax-platform"))
            records.append(path, trial | versions)


def table(trials: list[dict]) -> str:
    """Compare the medians over the seeds of the best cost so far."""
    best, seconds = {}, {}
    for method in METHODS:
        if own := [trial for trial in trials if trial["method"] == method]:
            best[method] = np.minimum.accumulate([t["values"] for t in own], axis=1)
            seconds[method] = np.median([trial["seconds"] for trial in own])
    medians = {method: np.median(curves, 0) for method, curves in best.items()}
    ends = {
        peer: min((c[-1] for m, c in medians.items() if peer in m), default=-np.inf)
        for peer in ("Optuna", "Ax")
    }
    lines = [
        f"| method | best of {HALF} runs | best of {BUDGET} | runs to match Optuna's "
        f"{BUDGET} | runs to match Ax's {HALF} | CPU seconds a run |",
        "|---|---|---|---|---|---|",
    ]
    for method, curve in medians.items():
        cells = [
            f"{curve[n - 1]:.3f} ({best[method][:, n - 1].min():.3f}–"
            f"{best[method][:, n - 1].max():.3f})"
            if n <= len(curve)
            else "not run"
            for n in (HALF, BUDGET)
        ]
        cells += [
            str((curve <= end).argmax() + 1)
            if curve[-1] <= end
            else f"over {len(curve)}"
            for end in ends.values()
        ]
        cells.append(f"{seconds[method] / len(curve):.2f}")
        lines.append(f"| {method} | {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    run(parser.parse_args().methods)
    print(table(records.load(PATH)))
