"""`botorch-nested run` and `init`, on real programs."""

import io
import json
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

from botorch_nested.cli import COMMANDS, main
from botorch_nested.cli.config import slurm
from botorch_nested.extras import install_command

pytestmark = pytest.mark.skipif(not shutil.which("sh"), reason="the programs use sh")

ECHO = """
[stages.shape]
inputs = ["a"]
command = ["sh", "-c", "echo >> ../calls; echo gap = $0; echo mass = -$0", "{{a}}"]
outputs = ["gap", "mass"]
"""
SQUARE = """
[stages.join]
parents = ["shape"]
function = "stages.py:square"
cheap = true
outputs = ["other", "stress"]
"""
FUNCTIONS = """
from pathlib import Path
import numpy as np

def square(gap):
    return 7.0, (gap - 0.25) ** 2

def priced(resin, gap, plies):
    return {"cost": np.where(resin == "epoxy", 1, 5) + gap + plies}

def from_file(t, n):
    print("reading")
    return np.float32(len(Path("deck").read_text().split()) + n) * np.ones(2)
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (folder := tmp_path / "my study").mkdir()
    (folder / "stages.py").write_text(FUNCTIONS)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.chdir(tmp_path)
    return folder


def run(head, *tables, flags=(), variables="a = [0, 1]", status=0):
    lines = ["progress = false", head, "[variables]", variables, *tables]
    Path("my study/study.toml").write_text("\n".join(lines))
    assert main(["run", "my study/study.toml", *flags]) == status
    study = Path("my study/study.json")
    return json.loads(study.read_text()) if study.exists() else None


def test_the_study_of_init_is_checked_and_run(tmp_path, capsys):
    assert main(["init", "new"]) == 0 and main(["init", "new"]) == 2
    file = tmp_path / "new" / "study.toml"
    first = "budget = 2\ninitial = [{ width = 0.5, shim = 0.25 }]"
    file.write_text(file.read_text().replace("budget = 20", first))
    assert main(["run", str(file), "--check"]) == 0
    gap = 0.9 - 0.8 * np.sin(1)
    stress = 41 + 300 * (gap - 0.25) ** 2
    printed = capsys.readouterr().out
    assert f"gap = {gap:.8g} " in printed and f"stress = {stress:.8g} " in printed
    assert not file.with_suffix(".json").exists()
    assert main(["run", str(file)]) == 0
    assert "2 run(s) done, 0 failed" in capsys.readouterr().out


def test_a_check_shows_files_and_lines_in_any_code_page(here, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    stage = """
    [stages.s]
    inputs = ["a"]
    command = ["sh", "-c", 'printf "node u\\n7 1\\n1042 2\\n" > 1.out', "{{a}}"]
    outputs."\\u03c3" = { file = "*.out", column = "u", row = { node = 1042 } }
    """
    run('minimize = "\\u03c3"', stage, flags=["--check"])
    sys.stdout.seek(0)
    assert re.search(r"\\u03c3 = 2 +from 1.out, line 3\n", sys.stdout.read())


def test_a_failed_check_shows_what_was_read_and_why_it_stopped(capsys):
    join = (
        "[stages.join]\nparents = ['shape']\ncommand = ['sh', '-c', 'echo Stress: 3']"
    )
    head = "minimize = 'stress'\ninitial = [{ a = 0.5 }]"
    run(head, ECHO, join, "outputs = ['stress']", flags=["--check"], status=1)
    printed = capsys.readouterr()
    assert "mass = -0.5" in printed.out and "nearest is 'Stress: 3'" in printed.err


def test_the_same_command_resumes_and_a_larger_budget_goes_on(here, capsys):
    head = "minimize = 'stress'\nworkers = 2\nbudget = "
    before = run(head + "3", ECHO, SQUARE)
    assert run(head + "3", ECHO, SQUARE) == before
    study = run(head + "6\ntarget = 1e-4", ECHO, SQUARE)
    assert study["runs"][:3] == before["runs"]
    assert (here / "study.runs" / "calls").read_text() == "\n" * len(study["runs"])
    assert study["names"]["join"]["names"] == ["stress", "other"]
    best = min(study["runs"], key=lambda run: run["outputs"]["join"])
    assert best["x"][0] == pytest.approx(0.25, abs=0.01)
    assert "target of 0.0001" in capsys.readouterr().out

    # Another objective would be read from the column of the old one.
    assert run("minimize = 'other'", ECHO, SQUARE, status=2) == study
    assert "['stress'] first, not ['other']" in capsys.readouterr().err
    narrow = {"variables": "a = [0.5, 1]"}
    head += str(len(study["runs"]) + 1)
    assert run(head, ECHO, SQUARE, status=2, **narrow) == study
    assert "--revise" in capsys.readouterr().err
    revised = run(head, ECHO, SQUARE, flags=["--revise"], **narrow)
    assert revised["runs"][:-1] == study["runs"] and revised["runs"][-1]["x"][0] >= 0.5


@pytest.mark.parametrize("vectorized", ["false", "true"])
def test_every_kind_of_variable_and_constraint_reaches_the_stages(here, vectorized):
    variables = """
    resin = ["epoxy", "peek 2; $x"]
    plies = { choices = [4, 8] }
    t = { low = 0.1, high = 0.5, step = 0.1 }
    n = { low = 10, high = 30, step = 10 }
    g = 9.8
    mesh = "fine"
    """
    stages = f"""
    [stages.shape]
    inputs = ["resin", "plies", "t", "n", "g", "mesh"]
    templates = ["deck"]
    command = [
      "sh", "-c", 'printf %s "$0" > got; echo gap = $1', "{{{{resin}}}}", "{{{{t}}}}"
    ]
    outputs = ["gap"]
    [stages.price]
    parents = ["shape"]
    inputs = ["resin", "plies"]
    function = "stages.py:priced"
    cheap = true
    vectorized = {vectorized}
    outputs = ["cost"]
    """
    (here / "deck").write_text("{{plies}}|{{t}}|{{n}}|{{g}}|{{mesh}}")
    head = (
        "budget = 3\nmaximize = 'cost'\nconstraints = ['100*t + n <= 45', 'gap >= 0']"
    )
    runs = run(head, stages, variables=variables)["runs"]
    assert {record["x"][0] for record in runs} == {0, 1}
    for number, record in enumerate(runs):
        position, plies, t, n, *_ = record["x"]
        folder = here / "study.runs" / f"{number:04d}"
        assert (folder / "got").read_text() == ["epoxy", "peek 2; $x"][int(position)]
        assert (folder / "deck").read_text() == f"{plies:.0f}|{t:.1f}|{n:.0f}|9.8|fine"
        assert record["outputs"]["price"] == [1 + 4 * position + t + plies]
        assert 100 * t + n <= 45


def test_objectives_may_come_from_any_stage(capsys):
    head = (
        "budget = 5\nmaximize = 'gap'\nminimize = 'stress'\nconstraints = 'gap <= 0.8'"
    )
    study = run(head, ECHO, SQUARE)
    assert study["settings"]["maximize"] == [True, False] and len(study["runs"]) == 5
    for record in study["runs"]:
        (a,) = record["x"]
        assert record["outputs"]["objectives"] == [a, (a - 0.25) ** 2]
    assert "The front has" in capsys.readouterr().out


def test_a_constraint_may_combine_the_outputs_of_two_stages(capsys):
    head = "budget = 7\nmaximize = 'gap'\nconstraints = 'stress + mass + a <= 0.09'"
    study = run(head, ECHO, SQUARE)
    (constraint,) = study["settings"]["constraints"]
    assert constraint["index"] == "join.stress + shape.mass + a"
    assert re.search(r"a = 0\.5(49|5)", capsys.readouterr().out)


def test_a_function_runs_in_the_folder_and_an_objective_is_one_number(here, capsys):
    (here / "deck").write_text("{{a}} {{n}} end")
    stages = """
    [stages.shape]
    inputs = ["a", "n"]
    templates = ["deck"]
    command = ["sh", "-c", "echo t = 1"]
    outputs = ["t"]
    [stages.read]
    parents = ["shape"]
    inputs = ["n"]
    function = "stages.py:from_file"
    outputs = ["pair"]
    """
    options = {"variables": "a = [0, 1]\nn = 2", "flags": ["--check"]}
    run("minimize = 't'\nconstraints = 'pair <= 9'", stages, **options)
    assert "pair = [5, 5] (2 values)" in capsys.readouterr().out
    log = here / "study.runs" / "check-1" / "0000" / "read.stdout.log"
    assert log.read_text() == "reading\n"
    run("minimize = 'pair'", stages, status=1, **options)
    assert "an objective is one" in capsys.readouterr().err


@pytest.mark.parametrize("others", ["", "peak = { column = 'v', take = 'max' }"])
def test_a_curve_is_fitted_to_a_data_file(here, others):
    data = "Time;Force;sd\r\n1;0,3;0,1\r\n2;0,6;0,2\r\n"
    (here / "data.csv").write_text(data, encoding="utf-16", newline="")
    stages = f"""
    [stages.pull]
    inputs = ["a"]
    command = ["sh", "-c", "echo t v; echo 0 0; echo 2 $0", "{{{{a}}}}"]
    [stages.pull.outputs]
    {others}
    [stages.pull.outputs.force]
    column = "v"
    against = "t"
    at = {{ file = "data.csv", column = "time", decimal = "," }}
    [stages.fit]
    parents = ["pull"]
    [stages.fit.misfit]
    file = "data.csv"
    column = "force"
    sd = "sd"
    decimal = ","
    of = "force"
    """
    runs = run("minimize = 'fit'\nbudget = 5", stages)["runs"]
    a, misfit = np.array([record["x"] + record["outputs"]["fit"] for record in runs]).T
    np.testing.assert_allclose(misfit, 50 * (a - 0.6) ** 2, atol=1e-12)
    assert a[misfit.argmin()] == pytest.approx(0.6, abs=0.01)


def test_several_curves_with_gaps_are_one_misfit(here):
    (here / "pull.csv").write_text("time,force,sd\n0.5,1,1\n1,,\n,9,1\n2,3,0.5\n")
    (here / "heat.json").write_text('{"depth": [1, 2, 4], "temp": [null, 2, NaN]}')
    stages = """
    [stages.pull]
    inputs = ["a"]
    command = ["sh", "-c", "echo temp = 5 $0 5; echo t v; echo 0 0; echo 2 $0", "{{a}}"]
    [stages.pull.outputs]
    temp = {}
    peak = { column = "v", take = "max" }
    [stages.pull.outputs.force]
    column = "v"
    against = "t"
    at = { file = "pull.csv", column = "time" }
    [stages.fit]
    parents = ["pull"]
    misfit = [
      { file = "pull.csv", column = "force", sd = "sd", of = "force" },
      { file = "heat.json", json = "temp", sd = 2, of = "temp", at = "depth" },
    ]
    """
    study = run("minimize = 'fit'\nbudget = 2", stages)
    a, misfit = np.array([run["x"] + run["outputs"]["fit"] for run in study["runs"]]).T
    expected = (a / 4 - 1) ** 2 + ((a - 3) / 0.5) ** 2 + ((a - 2) / 2) ** 2
    np.testing.assert_allclose(misfit, expected)
    stored = study["settings"]["stages"]["fit"]["misfit"]
    assert stored["at"] == [1, 2, 4, 0.5, 1, 2]
    assert stored["axes"] == {"temp": "depth", "force": "time"}


def test_earlier_runs_and_candidates_come_from_tables(here):
    import pandas as pd

    (here / "old.csv").write_text("note,A,gap,mass\nfirst try,0.5,0.125,3\n")
    pd.DataFrame({"a": [0.5, 0.75]}).to_excel(here / "pool.xlsx", index=False)
    head = "minimize = 'stress'\ninitial = 'old.csv'\ncandidates = 'pool.xlsx'"
    told, new = run(head, ECHO, SQUARE)["runs"]
    assert told["outputs"] == {"shape": [0.125, 3], "join": [0.125**2, 7]}
    assert new["x"] == [0.75]


def test_stages_run_on_a_dask_scheduler():
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, processes=False, protocol="tcp", **local) as cluster:
        dask = f"[dask]\naddress = '{cluster.scheduler_address}'"
        study = run("minimize = 'stress'\nbudget = 3", ECHO, SQUARE, dask)
        assert cluster.scheduler.n_tasks == 3
    assert len(study["runs"]) == 3
    assert all(r["outputs"]["shape"] == [r["x"][0], -r["x"][0]] for r in study["runs"])


@pytest.mark.parametrize(
    ("sbatch", "complaint", "statuses"),
    [
        (
            "echo invalid partition >&2; exit 1",
            "refuses the job.*invalid partition",
            None,
        ),
        (
            "echo Submitted batch job $$",
            "keep ending before their workers reach",
            ["pending"],
        ),
    ],
    ids=["refused", "never connects"],
)
def test_slurm_jobs_that_cannot_start_stop_the_study(
    here, monkeypatch, capsys, sbatch, complaint, statuses
):
    for name, script in {"sbatch": sbatch, "squeue": "", "scancel": ""}.items():
        (here / name).write_text(f"#!/bin/sh\n{script}\n")
        (here / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(here), prepend=":")
    monkeypatch.setattr(slurm, "POLL_SECONDS", 0.1)
    table = (
        "[slurm]\nmemory = '1GB'\nwalltime = '9'\nscheduler_options.host = '127.0.0.1'"
    )
    study = run("minimize = 'stress'", ECHO, SQUARE, table, status=2)
    assert re.search(complaint, capsys.readouterr().err, re.DOTALL)
    # A refusal comes before the study is written. Otherwise its first run must wait.
    assert (study and [record["status"] for record in study["runs"]]) == statuses


def test_the_help_does_not_wait_for_pytorch():
    code = f"""
import contextlib, sys
from botorch_nested.cli import main
for command in [[], *([name] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
    assert "torch" not in sys.modules, command
"""
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)


def test_the_advice_about_an_extra_needs_no_clone():
    assert install_command("fuselage").endswith(" -m pip install 'scikit-fem>=10'")


def test_formulas_are_cheap_stages_and_are_computed_again(here):
    head = "minimize = 'cost'\nbudget = 3\nconstraints = 'both <= 9'"
    variables = "a = [0, 1]\nresin = ['epoxy', 'peek']"
    shape = ECHO.replace("gap = $0", "gap = $0 2").replace("= -$0", "= $0")
    shape = shape.replace('inputs = ["a"]', 'inputs = ["a", "resin"]')
    shape = shape.replace('"{{a}}"', '"{{a}}", "{{resin}}"')
    for price in 5, 7:
        formulas = f"""[formulas]
        cost = "both[1] + {price} * (resin == 'peek') + pi"
        both = "gap * mass ^ 2"
        """
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            study = run(head, shape, formulas, variables=variables)
        for record in study["runs"]:
            (a, is_peek), outputs = record["x"], record["outputs"]
            assert outputs["both"] == pytest.approx([a**3, 2 * a**2])
            assert outputs["cost"] == pytest.approx(
                [2 * a**2 + price * is_peek + np.pi]
            )
    assert (here / "study.runs" / "calls").read_text() == "\n" * 3


@pytest.mark.parametrize(
    "formula, complaint",
    [
        ("y = 'gaps + 1'", "Did you mean 'gap'"),
        ("y = '__import__(\"os\")'", "cannot read"),
        ("y = 'gap < 1'", "no comparison"),
        ("y = 'y + gap'", "cycle"),
        ("y = \"gap + (a == 'b')\"", "categories"),
        ("y = 'gap'\nmass = 'gap'", "Rename"),
    ],
)
def test_a_bad_formula_is_refused(formula, complaint, capsys):
    assert run("minimize = 'y'", ECHO, "[formulas]", formula, status=2) is None
    assert complaint in capsys.readouterr().err


def test_a_job_script_keeps_the_sites_settings(tmp_path):
    dask, jobqueue = map(pytest.importorskip, ["dask", "dask_jobqueue.slurm"])
    table = {"memory": "1GB", "walltime": "9", "log_directory": "logs"}
    options = slurm.slurm_options(table, tmp_path)
    with dask.config.set({"jobqueue.slurm.job-extra-directives": ["--qos=long"]}):
        arguments = slurm._arguments(options, options["log_directory"])
    del arguments["scheduler_options"]
    script = jobqueue.SLURMJob("scheduler", **arguments).job_script()
    assert "#SBATCH --qos=long" in script and f'"{tmp_path}/logs/%j.log"' in script
