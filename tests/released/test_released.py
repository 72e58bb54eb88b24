"""What users wrote against a release, or stored with it, keeps working."""

import inspect
import json
import pickle
import pkgutil
import shutil
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import pytest
import torch
from ax.api.client import Client
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import advance, fitted, inner, outer, runs, tensor
from released.cases import (
    NAMED_BOUNDS,
    PROBES,
    acquisitions,
    advance_ax,
    named_inner,
    optuna_objective,
    other_models,
    two_objectives,
    wide_runs,
)

from botorch_nested import NestedModel, NestedOptimizer, minimize


def stored(version, name):
    return json.loads((Path(__file__).with_name(version) / f"{name}.json").read_text())


# "0.2" was stored a little before the release, and "0.2.0" by the release itself.
VERSIONS = ["0.1", "0.2", "0.2.0", "0.3"]
INTERFACES = {version: stored(version, "interface") for version in VERSIONS}


class Release:
    """What one release has stored, and what that is to hold."""

    def __init__(self, version):
        self.folder = Path(__file__).with_name(version)
        self.expected = stored(version, "expected")

    def unpickled(self, name):
        return pickle.loads((self.folder / f"{name}.pickle").read_bytes())


@pytest.fixture(params=VERSIONS)
def release(request):
    return Release(request.param)


def assert_holds(release, found, name):
    """The runs begin with the stored ones, in every field that the release had."""
    records = release.expected[name]["runs"]
    for run, record in zip(found[: len(records)], records, strict=True):
        fields = {key: asdict(run)[key] for key in record}
        assert json.loads(json.dumps(fields)) == record


def assert_predicts_as_stored(release, model, name):
    posterior = model.posterior(PROBES)
    for moment, values in release.expected[name].items():
        found = getattr(posterior, moment)
        torch.testing.assert_close(found, tensor(values), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    "version, name", [(v, n) for v in VERSIONS for n in INTERFACES[v]]
)
def test_every_documented_name_takes_its_arguments(version, name):
    entries = INTERFACES[version][name]
    found = pkgutil.resolve_name(name)
    if not entries:
        return
    now = list(inspect.signature(found).parameters.values())
    texts = [str(parameter.replace(annotation=parameter.empty)) for parameter in now]
    for position, entry in enumerate(entries):
        text, kind = entry.rsplit(" ", 1)
        if "=" not in text:  # An argument may gain a default.
            texts = [
                t.partition("=")[0] if t.startswith(f"{text}=") else t for t in texts
            ]
        assert text in texts
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (texts[position], now[position].kind.name) == (text, kind)
    released = {entry.split()[0].partition("=")[0] for entry in entries}
    required = {
        parameter.name
        for parameter in now
        if parameter.default is parameter.empty and "VAR" not in parameter.kind.name
    }
    assert required <= released


def test_the_records_import_from_where_they_were_documented(release):
    from botorch_nested.loop.runs import Run, StageJob

    assert isinstance(release.unpickled("job"), StageJob)
    assert isinstance(advance(NestedOptimizer(NAMED_BOUNDS), 1).runs[0], Run)


@pytest.mark.parametrize("name", ["plain", "costs", "candidates"])
def test_a_study_file_opens_whole_and_goes_on(release, name, tmp_path):
    path = shutil.copy(release.folder / f"{name}.json", tmp_path)
    study, spent = NestedOptimizer.open(path), release.expected[name]["spent"]
    assert_holds(release, study.runs, name)
    assert study.spent == spent
    budget = 1.2 * spent
    result = minimize(
        inner, outer, NAMED_BOUNDS, budget, ["a", "b"], path=path, progress=False
    )
    assert result.spent > spent and not result.Y[-1].isnan()
    assert result.runs == NestedOptimizer.open(path).runs


@pytest.mark.parametrize("name, data", [("model", runs), ("wide_model", wide_runs)])
def test_a_model_predicts_as_it_did(release, name, data):
    assert_predicts_as_stored(release, release.unpickled(name), name)
    model = NestedModel(*data(), inner_dims=[0, 1])
    model.load_state_dict(torch.load(release.folder / f"{name}.pt"))
    assert_predicts_as_stored(release, model, name)


@pytest.mark.parametrize("name", ["skewed", "noisy", "network", "kriging"])
@pytest.mark.parametrize("is_fitted", [False, True])
@pytest.mark.parametrize("version", ["0.2.0", "0.3"])
def test_other_kinds_of_model_predict_as_they_did(name, is_fitted, version):
    release, model = Release(version), other_models()[name]
    assert_predicts_as_stored(release, release.unpickled(name), name)
    if is_fitted:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    model.load_state_dict(torch.load(release.folder / f"{name}.pt"))
    assert_predicts_as_stored(release, model, name)


@pytest.mark.parametrize("name, data", [("model", runs), ("wide_model", wide_runs)])
def test_without_transforms_a_fit_is_that_of_the_release(name, data):
    assert_predicts_as_stored(Release("0.2.0"), fitted(*data(), transform=None), name)


@pytest.mark.parametrize("version", ["0.2.0", "0.3"])
def test_stored_acquisitions_score_as_they_did(version):
    release = Release(version)
    expected = release.expected["acquisitions"]
    loaded = acquisitions(other_models()["skewed"])["exact"]
    loaded.load_state_dict(torch.load(release.folder / "acquisition.pt"))
    for name, scorer in [*release.unpickled("acquisitions").items(), ("exact", loaded)]:
        for X in (PROBES[:, None], PROBES[:, None].requires_grad_()):
            values = scorer(X).detach()
            torch.testing.assert_close(
                values, tensor(expected[name]), rtol=1e-4, atol=0
            )


def test_a_pickled_optimizer_goes_on(release):
    optimizer, job = release.unpickled("optimizer"), release.unpickled("job")
    assert_holds(release, optimizer.runs, "optimizer")
    job = optimizer.tell_stage(job, inner(*job.arguments))
    optimizer.tell_stage(job, outer(*job.arguments))
    statuses = [run.status for run in advance(optimizer, 2).runs]
    assert statuses == ["done"] * 9 + ["failed"] + ["done"] * 3


def test_a_pickled_optimizer_finds_its_file(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(release.folder / "plain.json", tmp_path)
    optimizer = advance(release.unpickled("optimizer_on_file"), 1)
    assert_holds(release, optimizer.runs, "plain")
    assert NestedOptimizer.open("plain.json").runs == optimizer.runs


def test_a_pickled_result_is_whole(release):
    result = release.unpickled("result")
    assert {"params": result.params, "fun": result.fun} == release.expected["result"]
    assert_holds(release, result.runs, "plain")
    assert result.to_dataframe().shape == (12, 9) and "12 done" in repr(result)


def test_a_pickled_optuna_study_goes_on(release):
    study = release.unpickled("optuna")
    study.optimize(optuna_objective, 8)
    assert [trial.value for trial in study.trials[:8]] == release.expected["optuna"]
    assert study.best_value < min(release.expected["optuna"])


def test_an_ax_file_goes_on(release):
    client = Client.load_from_json_file(str(release.folder / "ax.json"))
    assert client.summarize()["f"].tolist() == pytest.approx(
        release.expected["ax"], abs=1e-9
    )
    assert min(advance_ax(client, 8)) < min(release.expected["ax"])


def test_a_study_with_choices_rules_names_and_a_front_goes_on(tmp_path):
    release = Release("0.2")
    study = NestedOptimizer.open(shutil.copy(release.folder / "mixed.json", tmp_path))
    result, expected = study.result(), release.expected["mixed"]
    assert_holds(release, study.runs, "mixed")
    assert (result.pareto.tolist(), result.params) == (
        expected["pareto"],
        expected["params"],
    )
    assert list(result.named_outputs["outer"]) == ["mass", "life"]
    a, b, _ = study.ask()[0].tolist()
    assert a + b <= 1.2 and a % 0.125 == 0


def test_a_pickled_optimizer_keeps_every_kind_of_constraint_and_its_stopping_rules():
    release = Release("0.3")
    optimizer = release.unpickled("constrained_optimizer")
    assert_holds(release, optimizer.runs, "constrained")
    assert repr(optimizer) == repr(release.unpickled("front"))
    for _ in range(3):
        job = optimizer.ask_stage()
        a, b, resin = job.point
        assert a + b <= 1.6 and a * b + (resin == 1) <= 1.3 and abs(a - b) <= 0.9
        job = optimizer.tell_stage(job, named_inner(*job.arguments))
        optimizer.tell_stage(job, two_objectives(*job.arguments))
    assert optimizer.stopped_by is None
    optimizer.tell([0.5, 0.51, 0], named_inner([0.5, 0.51]), {"mass": -2, "life": 10})
    assert optimizer.stopped_by == "target"


def test_a_pickled_model_of_a_mixed_study_interpolates_its_runs():
    model = Release("0.3").unpickled("constrained_model")
    front = Release("0.3").unpickled("front")
    torch.testing.assert_close(
        model.posterior(front.X).mean, front.Y, atol=0.01, rtol=0
    )


def test_a_pickled_calibration_keeps_its_standard_errors():
    release = Release("0.3")
    errors = release.unpickled("calibration").fit.standard_errors
    assert errors.tolist() == pytest.approx(release.expected["calibration"])


def test_a_pickled_program_runs(tmp_path):
    assert Release("0.3").unpickled("program")({"a": 4}, folder=tmp_path) == {"gap": 8}


def test_pickles_open_and_report_in_a_process_that_imported_nothing(tmp_path):
    script = (
        "import pickle, sys; "
        "pickle.load(open(sys.argv[1], 'rb')).result().report(sys.argv[2])"
    )
    page = tmp_path / "report.html"
    sample = Release("0.3").folder / "constrained_optimizer.pickle"
    subprocess.run([sys.executable, "-c", script, sample, page], check=True)
    assert "mass" in page.read_text("utf-8")
