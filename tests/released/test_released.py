"""What users wrote against a release, or stored with it, keeps working."""

import inspect
import json
import pickle
import pkgutil
import shutil
from dataclasses import asdict
from pathlib import Path

import pytest
import torch
from ax.api.client import Client
from helpers import advance, inner, outer, runs, tensor
from released.cases import (
    NAMED_BOUNDS,
    PROBES,
    advance_ax,
    optuna_objective,
    wide_runs,
)

from botorch_nested import NestedModel, NestedOptimizer, minimize

SAMPLES = Path(__file__).with_name("0.1")
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
INTERFACE = json.loads((SAMPLES / "interface.json").read_text())


def unpickled(name):
    return pickle.loads((SAMPLES / f"{name}.pickle").read_bytes())


def assert_holds(found, name):
    """The runs begin with the stored ones, in every field that the release had."""
    stored = EXPECTED[name]["runs"]
    for run, record in zip(found[: len(stored)], stored, strict=True):
        fields = {key: asdict(run)[key] for key in record}
        assert json.loads(json.dumps(fields)) == record


def assert_predicts_as_stored(model, name):
    posterior = model.posterior(PROBES)
    for moment, values in EXPECTED[name].items():
        found = getattr(posterior, moment)
        torch.testing.assert_close(found, tensor(values), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", INTERFACE)
def test_every_documented_name_takes_its_arguments(name):
    found = pkgutil.resolve_name(name)
    if not INTERFACE[name]:
        return
    now = list(inspect.signature(found).parameters.values())
    texts = [str(parameter.replace(annotation=parameter.empty)) for parameter in now]
    for position, entry in enumerate(INTERFACE[name]):
        text, kind = entry.rsplit(" ", 1)
        if "=" not in text:  # An argument may gain a default.
            texts = [
                t.partition("=")[0] if t.startswith(f"{text}=") else t for t in texts
            ]
        assert text in texts
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (texts[position], now[position].kind.name) == (text, kind)
    released = {entry.split()[0].partition("=")[0] for entry in INTERFACE[name]}
    required = {
        parameter.name
        for parameter in now
        if parameter.default is parameter.empty and "VAR" not in parameter.kind.name
    }
    assert required <= released


def test_the_records_import_from_where_they_were_documented():
    from botorch_nested.loop.runs import Run, StageJob

    assert isinstance(unpickled("job"), StageJob)
    assert isinstance(advance(NestedOptimizer(NAMED_BOUNDS), 1).runs[0], Run)


@pytest.mark.parametrize("name", ["plain", "costs", "candidates"])
def test_a_study_file_opens_whole_and_goes_on(name, tmp_path):
    path = shutil.copy(SAMPLES / f"{name}.json", tmp_path)
    study, spent = NestedOptimizer.open(path), EXPECTED[name]["spent"]
    assert_holds(study.runs, name)
    assert study.spent == spent
    budget = 1.2 * spent
    result = minimize(
        inner, outer, NAMED_BOUNDS, budget, ["a", "b"], path=path, progress=False
    )
    assert result.spent > spent and not result.Y[-1].isnan()
    assert result.runs == NestedOptimizer.open(path).runs


@pytest.mark.parametrize("name, data", [("model", runs), ("wide_model", wide_runs)])
def test_a_model_predicts_as_it_did(name, data):
    assert_predicts_as_stored(unpickled(name), name)
    model = NestedModel(*data(), inner_dims=[0, 1])
    model.load_state_dict(torch.load(SAMPLES / f"{name}.pt"))
    assert_predicts_as_stored(model, name)


def test_a_pickled_optimizer_goes_on():
    optimizer, job = unpickled("optimizer"), unpickled("job")
    assert_holds(optimizer.runs, "optimizer")
    job = optimizer.tell_stage(job, inner(*job.arguments))
    optimizer.tell_stage(job, outer(*job.arguments))
    statuses = [run.status for run in advance(optimizer, 2).runs]
    assert statuses == ["done"] * 9 + ["failed"] + ["done"] * 3


def test_a_pickled_optimizer_finds_its_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLES / "plain.json", tmp_path)
    optimizer = advance(unpickled("optimizer_on_file"), 1)
    assert_holds(optimizer.runs, "plain")
    assert NestedOptimizer.open("plain.json").runs == optimizer.runs


def test_a_pickled_result_is_whole():
    result = unpickled("result")
    assert {"params": result.params, "fun": result.fun} == EXPECTED["result"]
    assert_holds(result.runs, "plain")
    assert result.to_dataframe().shape == (12, 9) and "12 done" in repr(result)


def test_a_pickled_optuna_study_goes_on():
    study = unpickled("optuna")
    study.optimize(optuna_objective, 8)
    assert [trial.value for trial in study.trials[:8]] == EXPECTED["optuna"]
    assert study.best_value < min(EXPECTED["optuna"])


def test_an_ax_file_goes_on():
    client = Client.load_from_json_file(str(SAMPLES / "ax.json"))
    assert client.summarize()["f"].tolist() == pytest.approx(EXPECTED["ax"], abs=1e-9)
    assert min(advance_ax(client, 8)) < min(EXPECTED["ax"])
