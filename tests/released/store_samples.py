"""Store what a release writes, for later releases to open.

    python tests/released/store_samples.py tests/released/VERSION

Run it once, on the released code. Stored samples are never rewritten.
"""

import inspect
import json
import pickle
import pkgutil
import re
import sys
from dataclasses import asdict
from pathlib import Path

import optuna
import torch

sys.path[:0] = [str(Path(__file__).parents[1])]

from helpers import PAIRS, advance, fitted, inner, outer, points, runs  # noqa: E402
from released.cases import (  # noqa: E402
    MIXED_BOUNDS,
    NAMED_BOUNDS,
    PROBES,
    acquisitions,
    advance_ax,
    constraints_of_every_kind,
    named_inner,
    new_ax_client,
    optuna_objective,
    other_models,
    two_objectives,
    wide_runs,
)

from botorch_nested import (  # noqa: E402
    Constraint,
    Misfit,
    NestedOptimizer,
    NetworkModel,
    Program,
    fit_nested_model,
    minimize,
)
from botorch_nested.integrations.optuna import NestedSampler  # noqa: E402

folder = Path(sys.argv[1])
reference = Path(__file__).parents[2] / "docs" / "api.md"
expected = {}


def store(name, value):
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))


def parameters(function):
    try:
        signature = inspect.signature(function)
    except ValueError:
        return []
    return [
        str(parameter.replace(annotation=parameter.empty)) + f" {parameter.kind.name}"
        for parameter in signature.parameters.values()
    ]


def is_ours(member):
    source = getattr(member, "fget", None) or getattr(member, "func", None) or member
    return getattr(source, "__module__", "").startswith("botorch_nested")


interface = {}
for name in re.findall(r"^::: (\S+)", reference.read_text(), re.MULTILINE):
    found = pkgutil.resolve_name(name)
    interface[name] = parameters(found)
    for key, member in inspect.getmembers(found) if inspect.isclass(found) else ():
        if not key.startswith("_") and is_ours(member):
            interface[f"{name}.{key}"] = parameters(member) if callable(member) else []
lines = [f"{json.dumps(name)}: {json.dumps(args)}" for name, args in interface.items()]
(folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

studies = {
    "plain": {"budget": 12, "constraints": [Constraint("inner", 1, high=0.5)]},
    "costs": {"budget": 100, "costs": {"inner": 10, "outer": 1}},
    "candidates": {"budget": 10, "candidates": points(20), "noise": "learn"},
}
for name, options in studies.items():
    path = folder / f"{name}.json"
    result = minimize(
        inner,
        outer,
        NAMED_BOUNDS,
        inner_dims=["a", "b"],
        n_init=6,
        path=path,
        **options,
    )
    runs_as_stored = [asdict(run) for run in result.runs]
    expected[name] = {"runs": runs_as_stored, "spent": result.spent}
    if name == "plain":
        store("result", result)
        expected["result"] = {"params": result.params, "fun": result.fun}
        on_file = NestedOptimizer.open(path)
        on_file._file.path = Path(path.name)  # No folder of this machine is stored.
        store("optimizer_on_file", on_file)
result = minimize(
    named_inner,
    two_objectives,
    MIXED_BOUNDS,
    9,
    ["a", "b"],
    maximize=[False, True],
    constraints=["a + b <= 1.2", "gap <= 0.6"],
    patience=50,
    path=folder / "mixed.json",
)
expected["mixed"] = {
    "runs": [asdict(run) for run in result.runs],
    "pareto": result.pareto.tolist(),
    "params": result.params,
}
for lock in folder.glob(".*"):
    lock.unlink()

optimizer = advance(NestedOptimizer(PAIRS, [0, 1], n_init=6), 9)
optimizer.fail(optimizer.ask(), "mesh error")
store("job", optimizer.ask_stage())
store("optimizer", optimizer)
expected["optimizer"] = {"runs": [asdict(run) for run in optimizer.runs]}

constrained = NestedOptimizer(
    MIXED_BOUNDS,
    ["a", "b"],
    maximize=[False, True],
    constraints=constraints_of_every_kind(),
    patience=50,
    target=[-1, 9],
)
for _ in range(7):
    job = constrained.ask_stage()
    job = constrained.tell_stage(job, named_inner(*job.arguments))
    constrained.tell_stage(job, two_objectives(*job.arguments))
store("constrained_optimizer", constrained)
store("front", constrained.result())
store("constrained_model", constrained.model())
expected["constrained"] = {"runs": [asdict(run) for run in constrained.runs]}
times = torch.linspace(0, 1, 6).numpy()
decay = Misfit(0.8 * 0.5**times + 0.01 * (-1) ** torch.arange(6).numpy(), 0.01)
result = minimize(lambda x: x[0] * x[1] ** times, decay, PAIRS[:2], 8)
store("calibration", result)
expected["calibration"] = result.fit.standard_errors.tolist()
program = Program(["{{python}}", "-c", "print('gap =', 2 * {{a}})"], ["gap"], here="/")
store("program", program)

models = {"model": fitted(*runs()), "wide_model": fitted(*wide_runs())}
for name, model in other_models().items():
    is_network = isinstance(model, NetworkModel)
    models[name] = fit_nested_model(model) if is_network else model.fit()
for name, model in models.items():
    posterior = model.posterior(PROBES)
    expected[name] = {
        "mean": posterior.mean.tolist(),
        "variance": posterior.variance.tolist(),
    }
    store(name, model)
    torch.save(model.state_dict(), folder / f"{name}.pt")

scorers = acquisitions(models["skewed"])
expected["acquisitions"] = {k: f(PROBES[:, None]).tolist() for k, f in scorers.items()}
store("acquisitions", scorers)
torch.save(scorers["exact"].state_dict(), folder / "acquisition.pt")

study = optuna.create_study(sampler=NestedSampler(["a", "b"], n_init=5))
study.optimize(optuna_objective, 8)
store("optuna", study)
expected["optuna"] = [trial.value for trial in study.trials]

client = new_ax_client()
expected["ax"] = advance_ax(client, 8)
client.save_to_json_file(str(folder / "ax.json"))

(folder / "expected.json").write_text(json.dumps(expected) + "\n")
