"""`Program` as a simulator: folders, failures, retries and stale files."""

import json
import shutil
from unittest.mock import Mock

import numpy as np
import pytest

from botorch_nested import (
    Cheap,
    NestedOptimizer,
    Program,
    Variable,
    minimize,
)
from botorch_nested.programs import results

pytestmark = pytest.mark.skipif(not shutil.which("sh"), reason="the programs use sh")
BOUNDS = {"a": (0, 1), "n": Variable(1, 9, integer=True)}


@pytest.fixture(autouse=True)
def in_an_awkward_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "my $HOME; ü [1]").mkdir()
    monkeypatch.chdir(folder)
    return folder


def sh(script, outputs, *arguments, **options):
    return Program(["sh", "-c", script, "sh", *arguments], outputs, **options)


def run(first, second, budget=2, **options):
    options = {"path": "study.json", "progress": False} | options
    return minimize(first, second, BOUNDS, budget, ["a"], **options)


def first():
    return sh("echo $1 > mesh; echo gap = $1", ["gap"], "{{a}}")


def second(script="", **options):
    return sh(f"{script}\necho y = $(cat mesh)", ["y"], "{{n}}", **options)


def test_stages_share_a_folder_with_their_decks_and_logs(in_an_awkward_folder):
    here = in_an_awkward_folder
    (here / "deck.inp").write_text("gap = {{gap}}\nn = {{n}}\n")
    (here / "data").mkdir()
    (here / "data" / "k").write_text("k = 7 {{n}}\n")
    script = 'cat - data/k; echo "m = $(cat mesh)" >&2; echo "e = $E" > out'
    outputs = {"n": {}, "gap": {}, "k": {}, "m": {}, "e": {"file": "out"}}
    options = {"templates": ["deck.inp"], "files": ["data"], "stdin": "deck.inp"}
    result = run(first(), sh(script, outputs, env={"E": "{{n}}0"}, **options))
    for number, (a, n) in enumerate(result.X.tolist()):
        assert result.Y[number].tolist() == [n, a, 7, a, 10 * n]
        folder = here / "study.runs" / f"{number:04d}"
        assert (folder / "deck.inp").read_text() == f"gap = {a}\nn = {n:.0f}\n"
        assert (folder / "inner.stdout.log").read_text() == f"gap = {a}\n"
        inputs = json.loads((folder / "outer.inputs.json").read_text())
        assert inputs == {"n": n, "gap": a}


def test_a_template_is_filled_in_the_copy_of_its_folder(tmp_path):
    for name in ("case/0/U", "case/deck"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("y = {{a}}\n")
    options = {"files": ["case"], "templates": ["case/0/U", "case/deck"]}
    script = "cat case/*/U case/deck deck"
    program = sh(script, {"y": {"take": "all"}}, here=tmp_path, **options)
    assert program({"a": 2})["y"].tolist() == [2] * 3


def test_values_stay_text(tmp_path):
    text = "a b; touch pwned $(touch pwned) {{here}} *"
    program = sh('printf %s "$1" > got; echo n = $#', ["n"], "{{label}}")
    assert program({"label": text}, folder=tmp_path) == {"n": 1}
    assert (tmp_path / "got").read_text() == text and not list(tmp_path.rglob("pwned"))


def test_python_stages_mix_with_programs_and_need_no_path(in_an_awkward_folder):
    last = sh("echo y = $2", ["y"], "{{inner}}", "{{n}}")
    result = run(lambda x: [x[0], 2 * x[0]], last, path=None)
    np.testing.assert_array_equal(result.Y[:, 0], 2 * result.X[:, 0])
    assert len(list(in_an_awkward_folder.glob("unsaved-*.runs/000?"))) == 2
    result = run(first(), Cheap(lambda h, x: h["gap"] + x[0]))
    np.testing.assert_array_equal(result.Y[:, 0], result.X.sum(-1))


def test_a_failure_has_the_exit_code_the_log_and_the_folder(in_an_awkward_folder):
    script = "test -e ../ok || { touch ../ok; seq 50; echo no licence >&2; exit 7; }"
    failed, _ = run(first(), second(script)).runs
    assert failed.reason.splitlines()[:2] == [
        "ProgramError: Stage 'outer' ended with exit code 7.",
        f"Folder: {in_an_awkward_folder / 'study.runs' / '0000'}",
    ]
    assert failed.reason.endswith("49\n50\nEnd of outer.stderr.log:\nno licence")


@pytest.mark.parametrize(
    ("program", "complaint"),
    [
        (sh("echo y = NaN", ["y"]), "exit code 0, but 'y' cannot .* holds nan"),
        (sh("echo y = 1; exit 1", ["y"]), "exit code 1"),
        (sh("exit 1", {"y": {"file": "out"}}, exit_codes=[1]), "wrote no such file"),
        (Program(["no-such-solver"], ["y"]), "could not be started.*no-such-solver"),
    ],
)
def test_failures(program, complaint):
    with pytest.raises(RuntimeError, match=complaint):
        program()


def test_a_retry_starts_clean_and_reads_nothing_of_an_earlier_attempt(tmp_path):
    script = """
    echo >> ../tries; test -e mesh -a ! -e job.lck || exit 9
    case $(wc -l < ../tries) in
      *1) echo y = 111 > out; touch job.lck; exit 1;;
      *3) echo y = 3 > out;;
    esac
    """
    program = sh(script, {"y": {"file": "out"}}, "{{n}}", retries=2, retry_wait=0.01)
    assert run(first(), program, 1).fun == 3
    (kept,) = tmp_path.rglob("earlier-attempts/outer-1/out")
    assert kept.read_text() == "y = 111\n"


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("true", "was there before"),
        ("echo z = 2 >> out", "in the part that the program added"),
        ("echo y = 2 >> out", 2),
        ("echo y = 1 > out", 1),
    ],
)
def test_a_file_of_an_earlier_stage_is_stale(tmp_path, script, expected):
    (tmp_path / "out").write_text("y = 1\n")
    program = sh(script, {"y": {"file": "out"}})
    if isinstance(expected, str):
        with pytest.raises(RuntimeError, match=expected):
            program(folder=tmp_path)
    else:
        assert program(folder=tmp_path) == {"y": expected}


def test_a_wildcard_finds_the_one_file_that_the_program_wrote(tmp_path):
    (tmp_path / "old.log").write_text("y = 1\n")
    outputs = {"y": {"file": "**/*.log"}}
    program = sh("mkdir 0.5; echo y = 2 > 0.5/job.log", outputs)
    assert program(folder=tmp_path) == {"y": 2}
    with pytest.raises(RuntimeError, match="several files match: .*a.log.*b.log"):
        sh("echo y = 2 | tee a.log b.log", outputs)()
    assert sh("echo y = 3 > 'y[1]'", {"y": {"file": "y[1]"}})() == {"y": 3}


def test_a_log_is_read_once_for_all_its_outputs(monkeypatch):
    monkeypatch.setattr(results, "blocks", spy := Mock(wraps=results.blocks))
    assert sh("echo y = 1; echo z = 2", ["y", "z"])() == {"y": 1, "z": 2}
    assert spy.call_count == 1


def test_runs_find_their_files_after_forget_has_renumbered_them():
    def interrupted(h, x):
        raise KeyboardInterrupt

    run(first(), lambda h, x: {"y": h["gap"]}, 1)
    run(first(), interrupted, 2)
    optimizer = NestedOptimizer.open("study.json")
    optimizer.forget([optimizer.runs[0].x])
    result = run(first(), second(), 2)
    assert result.Y[:, 0].tolist() == result.X[:, 0].tolist()


def test_a_partial_run_gets_the_files_of_the_stage_that_it_reuses():
    last = sh("echo y = $1; echo a = $(cat mesh); mkdir mine", ["y", "a"], "{{n}}")
    result = run(first(), last, 34, costs={"inner": 10, "outer": 1}, n_init=2)
    assert any(run.reused for run in result.runs)
    for done in (run for run in result.runs if run.status != "paused"):
        assert done.outputs["outer"] == done.x[::-1]


def test_a_new_study_moves_the_folders_of_an_old_one_aside(in_an_awkward_folder):
    run(first(), second(), 1)
    (in_an_awkward_folder / "study.json").unlink()
    with pytest.warns(UserWarning, match="study.runs-old-1"):
        run(first(), second(), 1, seed=1)
    assert len(list(in_an_awkward_folder.glob("study.runs*/0000/mesh"))) == 2


@pytest.mark.parametrize(
    ("last", "complaint"),
    [
        (sh("", ["y"], "{{n}}", "{{gaps}}"), "'outer', command.*Did you mean 'gap'"),
        (sh("", ["y"], "{{n}}", "{{a}}"), "Add it to its inputs"),
        (sh("", ["y"], "{{gap}}"), "never gets 'n'"),
        (sh("", ["y"], "{{n:3.2f}}"), "wider than 3"),
        (sh("", ["y"], "{{n}}", "{{here}}/no.py"), "no file"),
    ],
)
def test_mistakes_stop_the_study_before_any_run(last, complaint):
    with pytest.raises(ValueError, match=complaint):
        run(first(), last)
    assert not NestedOptimizer.open("study.json").runs


def test_a_wrong_name_of_a_function_s_output_leaves_its_run_pending():
    with pytest.raises(ValueError, match="Did you mean 'gap'"):
        run(lambda x: {"gap": x[0]}, sh("", ["y"], "{{n}}", "{{gaps}}"))
    (pending,) = NestedOptimizer.open("study.json").runs
    assert pending.status == "pending" and pending.has("inner")


def test_commands_run_in_turn_until_one_fails(in_an_awkward_folder):
    (in_an_awkward_folder / "deck").write_text("{{a}}")
    mesh = ["sh", "-c", "cat > mesh; echo cells = 7"]
    solve = ["sh", "-c", 'test "$(cat mesh)" = 2']
    extract = ["sh", "-c", "echo y = $(cat mesh)"]
    options = {"templates": ["deck"], "stdin": ["deck", "", ""]}
    program = Program([mesh, solve, extract], ["cells", "y"], **options)
    assert program({"a": 2}) == {"cells": 7, "y": 2}
    with pytest.raises(RuntimeError, match=r"exit code 1 \(command 2, sh\)") as failure:
        program({"a": 3})
    assert "y = 3" not in str(failure.value)
    with pytest.raises(ValueError, match="stdin.*for each command"):
        Program([mesh, solve], ["y"], templates=["deck"], stdin="deck")


def test_commands_share_one_time_limit():
    naps = [["sleep", "0.4"]] * 3 + [["echo", "y = 1"]]
    with pytest.raises(RuntimeError, match="time limit of 1 s"):
        Program(naps, ["y"], timeout=1)({})


@pytest.mark.parametrize(
    "script, fail_on, found",
    [
        ("echo; echo ' * NOT  converged'", "not converged", "stdout.log, line 2"),
        ("echo 'ERROR (3)' >&2", ["nan", "error (3)"], "stderr.log, line 1"),
        ("echo E17 > 1.msg", [{"regex": r"^(E|F)(\d+)", "file": "*.msg"}], "1.msg"),
        ("echo 'not converged' > 1.msg", "not converged", None),
        ("true", [{"text": "fatal", "file": "errors.txt"}], None),
    ],
)
def test_a_text_fails_a_run(script, fail_on, found):
    program = sh(f"{script}; echo y = 1", ["y"], fail_on=fail_on)
    if found is None:
        assert program({}) == {"y": 1}
    else:
        with pytest.raises(RuntimeError, match=f"but it wrote .* in .*{found}"):
            program({})


@pytest.mark.parametrize("given", [3, "", [{"file": "a"}], [{"text": "a", "take": 1}]])
def test_a_bad_failure_text_is_refused(given):
    with pytest.raises(ValueError, match="fail_on"):
        sh("", ["y"], fail_on=given)


def test_a_failure_shows_no_escape_codes():
    script = r"printf '\033]0;title\007\033[31mbad\033c\010\302\233 deck'; exit 1"
    with pytest.raises(RuntimeError) as failure:
        sh(script, ["y"])({})
    assert str(failure.value).endswith("\nbadc deck")
