"""A mistake in a study's TOML file is reported with its key, before anything runs."""

import re
import sys
from pathlib import Path

import pytest

from botorch_nested.cli import main
from botorch_nested.cli.config.study import StudyConfig

STUDY = """\
budget = 9
minimize = "stress"
constraints = ["width + shim <= 1.5", "gap <= 0.6"]

[variables]
width = [0, 1]
shim = { low = 0, high = 1, step = 0.05 }

[stages.shape]
inputs = ["width"]
command = ["python", "{{here}}/shape.py", "{{width}}"]
outputs = ["gap"]
timeout = 3600

[stages.join]
parents = ["shape"]
inputs = ["shim"]
templates = ["joint.inp"]
command = ["{{python}}", "-V"]
outputs = ["stress"]
"""
SHAPE = 'command = ["python", "{{here}}/shape.py", "{{width}}"]'
END = 'outputs = ["stress"]'
FIT = f'{END}\n[stages.fit]\nparents = ["join"]\nmisfit = '
CURVE = "{ file = 'data.csv', column = 't' }"


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "shape.py").write_text("def f(h, x): ...\ndef g(): ...\n")
    (tmp_path / "joint.inp").write_text("*\n{{gap}}, {{shim:4.2f}}\n")
    (tmp_path / "data.csv").write_text("t,width,shim\n0,1,0\n1,?,0\n")
    return tmp_path / "study.toml"


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("budget", "budgte", "budgte: .*Did you mean 'budget'"),
        ("9", '"9"', "budget: it is '9'. Give a number"),
        ("9", "0", "budget: .*positive"),
        ("9", "9,5", "(?s)line 1.*decimal point"),
        ("9", "9\nbudget = 8", "twice"),
        ("9", "9\nworkers = 1.5", "workers: .*whole number"),
        ("9", "9\nkernel = 'rbff'", "kernel 'rbff'"),
        ("9", "9\ntransform = 'ln'", "transform 'ln'"),
        ("9", "9\ncosts = { shape = 1 }", "costs is"),
        ("9", "9\npatience = -1", "patience is -1"),
        ("9", "9\ninitial = [{ width = 1 }]", "initial: .*no 'shim'"),
        ("9", "9\ninitial = [{ width = 1, shim = 1 }]", "Row 0 of initial"),
        ("9", "9\ninitial = [{ width = 1, shim = '0' }]", "initial.shim: .*a number"),
        ("9", "9\ninitial = { file = 'data.csv', sheet = 's' }", "not a workbook"),
        (
            "9",
            "9\ncandidates = 'data.csv'",
            "candidates: in .*line 3, column 'width': '\\?'",
        ),
        ('"stress"\n', '"Stress"\n', "minimize: .*Did you mean 'stress'"),
        ('"stress"\n', "stress\n", "Put text in quotes"),
        ('minimize = "stress"', "maximize = true", "maximize: name the output"),
        ('minimize = "stress"', "", "minimize: it is missing"),
        ("gap <=", "gaps <=", "constraints: .*Did you mean 'gap'"),
        ("gap <= 0.6", "__import__('os') <= 1", "constraints: "),
        ("[0, 1]", "[1, 0]", "variables.width: "),
        ("[0, 1]", "[0,5, 1,5]", "variables.width: .*choices"),
        ("[0, 1]", '["0", "1"]', "variables.width: .*range"),
        ("[0, 1]", "[0, 1]\nseed = 3", "variables.seed: .*move it above"),
        ("step", "stp", "variables.shim.stp: .*Did you mean 'step'"),
        ("0.05", "0.3", "variables.shim: .*steps of 0.3"),
        ("high = 1", "high = 10", "stages.join.templates: line 2 .*wider than 4"),
        ('["width"]', '["widht"]', "stages.shape.inputs: .*'width'"),
        (', "{{width}}"', "", "stages.shape.inputs: .*never gets 'width'"),
        ("{{width}}", "{{width}} {{shim}}", "stages.shape.command: .*to its inputs"),
        ("{{width}}", "{{width}", "stages.shape.command: .*Close it"),
        ("{{here}}/", "", "stages.shape.command: .*{{here}}/shape.py"),
        ("shape.py", "shap.py", "stages.shape.command: there is no file"),
        ("{{here}}/", "C:\\Users\\", "single quotes"),
        ('"python"', '"python -u"', "command: .*each word an item"),
        ('"python"', '"no-such-solver"', "command: there is no program"),
        (SHAPE, 'command = "python shape.py"', "command: .*no shell"),
        (SHAPE, "", "stages.shape: .*exactly one of"),
        (SHAPE, 'function = "shape.py:f"', "function: f takes 'h'"),
        (SHAPE, 'function = "shape.py:g"', "inputs: g has no argument 'width'"),
        (SHAPE, 'function = "shape.py:k"', "function: .*cannot be loaded"),
        (SHAPE, 'function = "shape.py:g"\ncheap = true', "timeout: a cheap function"),
        ("3600", '"1h"', "stages.shape.timeout: .*seconds"),
        ("3600", "1\nretries = -1", "stages.shape.retries"),
        ("3600", "1\nstdin = 'deck'", "stages.shape.stdin: .*templates"),
        ("3600", "1\nparents = ['join']", "parents: .*cycle"),
        (
            'parents = ["shape"]',
            "",
            "stages.join.templates: .*Add that stage to parents",
        ),
        ('["shape"]', '["shap"]', "stages.join.parents: .*'shape'"),
        ("joint.inp", "join.inp", "stages.join.templates: there is no file"),
        (END, 'outputs = ["stress", "gap"]', "stages.join.outputs: 'gap' is also"),
        (END, "outputs.stress.regex = '('", "stages.join.outputs.stress.regex: "),
        (END, f"{END}\nseed = 1", "stages.join.seed: .*Move it above"),
        (END, FIT + "{ file = 'data.csv', column = 't' }", "stages.fit: nothing uses"),
        (END, f"{END}\n[dask]\nadress = ''", "dask.adress: .*'address'"),
        (END, f"{END}\n[slurm]\nmemory = '1GB'", "slurm.walltime: it is missing"),
        (END, f"{END}\n[slurm]\ncores = 8", "slurm.cores: .*job_cpu"),
        (END, f"{END}\n[slurm]\nqeue = 'a'", "slurm.qeue: .*'queue'"),
    ],
)
def test_mistakes(file, old, new, complaint):
    assert old in STUDY
    file.write_text(STUDY.replace(old, new, 1))
    with pytest.raises(ValueError) as caught:
        StudyConfig(file)
    # The folder is named after the test's parameters, so it would match many of them.
    assert re.search(complaint, str(caught.value).replace(str(file.parent), ""))
    assert not {"study.json", "study.runs"} & {p.name for p in file.parent.iterdir()}


@pytest.mark.parametrize(
    ("misfit", "complaint"),
    [
        ("{ file = 'no.csv', column = 1 }", "misfit.file: cannot read"),
        ("{ file = 'data.csv' }", "misfit.column: it is missing"),
        ("{ file = 'data.csv', column = 'width' }", "misfit: in .*line 3"),
        ("{ file = 'data.csv', column = 't', sd = 't' }", "misfit: sd holds 0"),
        ("{ file = 'data.csv', column = 't', of = 'gap' }", "misfit.of: no parent"),
        ("[]", "misfit: it is .*or a list of such curves"),
        ("{ file = 'data.csv', column = 't', at = [1] }", "misfit: at has 1 values"),
        (f"[{CURVE}, {CURVE}]", r"misfit\[2\].of: give each curve one output"),
    ],
)
def test_mistakes_in_a_misfit(file, misfit, complaint):
    file.write_text(STUDY.replace(END, FIT + misfit).replace('"stress"', '"fit"', 1))
    with pytest.raises(ValueError, match=f"stages.fit.{complaint}"):
        StudyConfig(file)


def test_units_name_variables_and_outputs(file):
    file.write_text(
        f"title = 'Joint'\nunits = {{ shim = 'mm', gap = 'µm' }}\n{STUDY}", "utf-8"
    )
    options = StudyConfig(file).options
    assert (options["title"], options["units"]) == (
        "Joint",
        {"shim": "mm", "gap": "µm"},
    )
    file.write_text(f"units.stres = 'MPa'\n{STUDY}")
    with pytest.raises(ValueError, match=r"units has \['stres'\].*'stress'"):
        StudyConfig(file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_file_is_read_however_an_editor_saved_it(file, encoding):
    file.write_text(f"# Größe\n{STUDY}", encoding=encoding, newline="\r\n")
    config = StudyConfig(file)
    assert config.budget == 9 and config.path == file.with_suffix(".json")
    assert config.space.high.tolist() == [1, 1] and config.objectives == {
        "stress": False
    }


def test_the_manual_s_study_fits_the_files_of_init(tmp_path):
    assert main(["init", str(tmp_path)]) == 0
    manual = (Path(__file__).parents[2] / "docs" / "programs.md").read_text("utf-8")
    (tmp_path / "study.toml").write_text(manual.split("```toml")[1].split("```")[0])
    assert list(StudyConfig(tmp_path / "study.toml").network.programs) == [
        "shape",
        "join",
    ]
