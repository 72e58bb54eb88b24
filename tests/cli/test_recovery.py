"""Changed decks, outages, and the commands that fix a study."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from botorch_nested import NestedOptimizer
from botorch_nested.cli import main

pytestmark = [
    pytest.mark.skipif(not shutil.which("sh"), reason="the programs use sh"),
    pytest.mark.filterwarnings("always::UserWarning"),
]

STUDY = """
progress = false
n_init = 20
minimize = "y"
{head}
variables.a = [0, 1]
[stages.s]
inputs = ["a"]
templates = ["deck.sh"]
command = ["sh", "deck.sh"]
{stage}
"""
DECK = "echo >> ../calls; echo y = {{a}}; echo mass = 1{{a:.0f}}; echo z = -{{a}}"
OUTPUTS = "outputs = ['y']"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(budget, *flags, deck=DECK, stage=OUTPUTS, head="", status=0, command="run"):
    Path("deck.sh").write_text(deck)
    head = f"budget = {budget}\n{head}"
    Path("study.toml").write_text(STUDY.format(head=head, stage=stage))
    assert main([command, "study.toml", *flags]) == status
    return runs()


def runs(file="study.json"):
    return json.loads(Path(file).read_text())["runs"] if Path(file).exists() else None


def calls():
    return len(Path("study.runs/calls").read_text())


def marks(records):
    return [list(record.get("outdated", {}).get("s", ())) for record in records]


def test_a_changed_deck_marks_the_older_runs_until_it_is_changed_back(capsys):
    run(2)
    changed = DECK.replace("y = ", "y = 1")
    assert marks(run(3, deck=changed)) == [["template deck.sh"]] * 2 + [[]]
    printed = capsys.readouterr()
    assert "2 run(s) date from before a change to stage 's' (template" in printed.err
    assert "2 run(s), the best among them," in printed.out
    result = NestedOptimizer.open("study.json").result()
    assert result.to_dataframe()["outdated"].tolist() == ["s", "s", ""]
    assert "the best among them" in repr(result)
    assert main(["report", "study.toml"]) == 0
    page = Path("study.html").read_text("utf-8")
    assert "the best among them" in page and "<td>best, outdated</td>" in page
    assert marks(run(3)) == [[], [], ["template deck.sh"]]
    assert marks(run(3, "--outdated", "keep")) == [[]] * 3


def test_older_runs_are_set_aside_with_their_folders():
    before = run(2)
    after = run(2, "--outdated", "set-aside", deck=DECK.replace("y = ", "y = 1"))
    assert [r["outputs"]["s"] for r in after] == [[10 + r["x"][0]] for r in after]
    assert [r["x"] for r in runs("study-before-1.json")] == [r["x"] for r in before]
    assert "y = 0." in Path("study.runs/set-aside-1/0001/s.stdout.log").read_text()


def test_folders_are_read_again_for_a_changed_and_a_new_output(capsys):
    before = run(3)
    stage = "outputs = { mass = {}, y = { label = 'z' } }"
    assert run(3, stage=stage, status=2) == before
    assert "--outdated reread" in capsys.readouterr().err
    head = "constraints = 'mass <= 10'"
    after = run(3, "--outdated", "reread", stage=stage, head=head)
    a = [record["x"][0] for record in before]
    assert [r["outputs"]["s"] for r in after] == [[-x, 10 + round(x)] for x in a]
    assert calls() == 3 and marks(after) == [[]] * 3
    assert "Its files are in" in capsys.readouterr().out
    assert runs("study-before-1.json") == before


def test_an_output_that_a_folder_lacks_changes_nothing(capsys):
    before = run(2)
    shutil.rmtree("study.runs/0001")
    stage = "outputs = ['y', 'mass']"
    assert run(2, "--outdated", "reread", stage=stage, status=2) == before
    assert "runs [1]: there is no folder" in capsys.readouterr().err


def test_reading_again_fails_and_revives_runs():
    run(4)
    stage = f"{OUTPUTS}\nfail_on = 'mass = 11'"
    after = run(4, "--outdated", "reread", stage=stage)
    expected = ["failed" if record["x"][0] > 0.5 else "done" for record in after]
    assert [record["status"] for record in after] == expected and "failed" in expected
    after = run(4, "--outdated", "reread")
    assert [r["outputs"]["s"] for r in after] == [r["x"] for r in after]
    assert calls() == 4


def test_a_stage_that_read_the_old_value_stays_marked():
    child = (
        "\n[stages.t]\nparents = ['s']\noutputs = ['y']\n"
        "command = ['echo', 'y = {{h}}']"
    )
    run(2, stage="outputs.h.label = 'z'" + child)
    after = run(2, "--outdated", "reread", stage="outputs.h.label = 'mass'" + child)
    assert [r["outdated"] for r in after] == [{"t": {"its input h": "old"}}] * 2


def test_a_script_counts_but_not_a_log_beside_it():
    Path("solve.sh").write_text('echo >> "$1"; echo y = $2')
    text = STUDY.replace(
        '"deck.sh"]\n{', '"{{{{here}}}}/solve.sh", "{{{{here}}}}/log"]\n{'
    )
    text = text.replace('log"]', 'log", "{{{{a}}}}"]')
    Path("deck.sh").touch()
    for budget in 1, 2, 3:
        Path("study.toml").write_text(
            text.format(head=f"budget={budget}", stage=OUTPUTS)
        )
        assert main(["run", "study.toml"]) == 0
    assert marks(runs()) == [[]] * 3
    Path("solve.sh").write_text("echo y = 1")
    assert main(["run", "study.toml"]) == 0
    assert marks(runs()) == [["the file solve.sh"]] * 3


DOWN = "test -e ../../down && echo 'no licence' && exit 1\n" + DECK


@pytest.mark.parametrize("workers", [1, 3])
def test_an_outage_stops_the_study_and_leaves_its_runs_to_repeat(workers, capsys):
    options = {"deck": DOWN, "head": f"workers = {workers}"}
    run(2, **options)
    Path("down").touch()
    stopped = run(18, **options, status=3)
    assert (
        "seems to be down" in (error := capsys.readouterr().err) and "licence" in error
    )
    assert [r["status"] for r in stopped[2:]] == ["pending"] * (len(stopped) - 2)
    assert 7 <= len(stopped) < 7 + workers
    Path("down").unlink()
    resumed = run(len(stopped), **options)
    assert [(r["x"], r["status"]) for r in resumed] == [
        (r["x"], "done") for r in stopped
    ]


def test_failed_runs_are_retried_and_nothing_else_is_run(capsys):
    run(2, deck=DOWN)
    Path("down").touch()
    run(5, deck=DOWN)
    assert "The last 3 runs failed" in capsys.readouterr().out
    run(9, "3", deck=DOWN, command="retry", status=1)
    run(9, "1", deck=DOWN, command="retry", status=2)
    Path("down").unlink()
    after = run(9, "3", deck=DOWN, command="retry", head="target = 1")
    assert [r["status"] == "done" for r in after] == [True, True, False, True, False]
    after = run(9, deck=DOWN, command="retry")
    assert [r["outputs"]["s"] for r in after] == [r["x"] for r in after]
    assert len(after) == calls() == 5


def test_one_design_is_run_beyond_the_budget(capsys):
    run(1)
    assert run(1, "--at", "a=0.125")[1]["outputs"] == {"s": [0.125]}
    assert "Run 1, done:\n  a = 0.125" in capsys.readouterr().out
    for point in "a=2", "b=0.5", "a=thick", "a":
        assert len(run(1, "--at", point, status=2)) == 2
    assert (
        len(run(1, "--check", "--at", "a=0.75", head="constraints = 'y <= 0.5'")) == 2
    )
    assert "y is 0.75, and must be at most 0.5." in capsys.readouterr().out


def test_runs_are_forgotten_after_a_backup():
    before = run(3, head="path = 'other.json'") or runs("other.json")
    assert main(["forget", "study.toml", "3"]) == 2
    assert main(["forget", "study.toml", "0", "2"]) == 0
    assert runs("other.json") == before[1:2] and runs("other-before-1.json") == before


def test_an_export_has_every_digit_and_no_formula():
    optimizer = NestedOptimizer({"=a": (0, 1)}, path="s.json", constraints="gap <= 1")
    optimizer.tell([[np.pi / 4]], [{"gap": 1 / 3}], [2.0])
    optimizer.fail([[0.5]], "=1+1")
    optimizer.add_pending([[0.25]])
    for name in "a.csv", "a.xlsx":
        assert main(["export", "s.json", "-o", name]) == 0
        assert main(["export", "s.json", "-o", name]) == 2
    rows = list(csv.DictReader(Path("a.csv").read_text("utf-8-sig").splitlines()))
    assert [row["status"] for row in rows] == ["done", "failed", "pending"]
    assert float(rows[0]["'=a"]) == np.pi / 4 and rows[1]["reason"] == "'=1+1"
    assert [row["feasible"] for row in rows] == ["True", "False", "False"]
    sheet = openpyxl.load_workbook("a.xlsx").active
    assert [cell.value for cell in sheet[1]][:3] == ["run", "=a", "gap"]
    assert sheet["C2"].value == pytest.approx(1 / 3, rel=1e-15)
    assert "f" not in {cell.data_type for row in sheet for cell in row}


def test_a_revived_run_is_still_marked_for_its_deck():
    run(2)
    deck, stage = f"{DECK}; true", f"{OUTPUTS}\nfail_on = 'mass = 11'"
    after = run(2, "--outdated", "reread", deck=deck, stage=stage)
    assert "failed" in [record["status"] for record in after]
    after = run(2, "--outdated", "reread", deck=deck)
    assert marks(after) == [["template deck.sh"]] * 2


def test_runs_that_lack_a_new_output_are_set_aside():
    run(2)
    options = {"deck": f"{DECK}; echo new = 7", "stage": "outputs = ['y', 'new']"}
    run(2, "--outdated", "reread", **options, status=2)
    after = run(2, "--outdated", "set-aside", **options)
    assert [r["outputs"]["s"] for r in after] == [[*r["x"], 7] for r in after]


def test_initial_points_are_run_again_once_they_are_set_aside():
    head = "initial = [{ a = 0.25 }]"
    run(1, head=head)
    changed = DECK.replace("y = ", "y = 1")
    (after,) = run(1, "--outdated", "set-aside", head=head, deck=changed)
    assert after["outputs"]["s"] == [10.25]


SECOND = """outputs = ['z']
[stages.t]
parents = ['s']
outputs = ['y']
command = ['sh', '-c', 'test ! -e ../../down2 && echo y = {{z}}']
"""


def test_a_retry_goes_through_every_stage_whatever_they_cost():
    run(1, deck=DOWN, stage=SECOND)
    Path("down").touch()
    run(2, deck=DOWN, stage=SECOND)
    Path("down").unlink()
    head = "costs = { s = 1, t = 5 }"
    after = run(2, deck=DOWN, stage=SECOND, head=head, command="retry")
    assert [record["status"] for record in after] == ["done"] * 2


def test_an_outage_of_the_second_stage_keeps_the_first():
    run(1, stage=SECOND)
    Path("down2").touch()
    assert len(run(9, stage=SECOND, status=3)) == 6
    Path("down2").unlink()
    after = run(6, stage=SECOND)
    assert [r["outputs"]["t"] for r in after] == [[-r["x"][0]] for r in after]
    assert calls() == 7


def test_a_sentinel_value_is_retried():
    deck = f"{DECK}; test -e ../../down && echo y = 1e10; true"
    run(4, deck=deck)
    Path("down").touch()
    assert run(5, deck=deck)[4]["outputs"]["s"] == [1e10]
    Path("down").unlink()
    after = run(5, deck=deck, command="retry")
    assert [r["outputs"]["s"] for r in after] == [r["x"] for r in after]


@pytest.mark.parametrize("flags", [[], ["--check"]])
def test_a_chosen_design_keeps_the_values_that_only_a_formula_reads(flags, capsys):
    head = "variables.k = ['1', '2', 'peek']\nvariables.b = [0, 1]"
    stage = "outputs = ['z']\n[formulas]\ny = \"z + b + (k == '2')\""
    run(1, *flags, "--at", "a=0.25", "b=0.5", "k=2", head=head, stage=stage)
    assert "y = 1.25" in capsys.readouterr().out


MISFIT = """
[stages.y]
parents = ['s']
misfit = { of = 'z', file = 'measured.csv', column = 'z' }
[formulas]
twice = '2 * z'
"""


def test_an_output_is_added_and_dropped_under_a_misfit_and_a_formula():
    Path("measured.csv").write_text("z\n-0.5\n")
    before = run(2, stage="outputs = ['z']" + MISFIT)
    after = run(3, "--outdated", "reread", stage="outputs = ['mass', 'z']" + MISFIT)
    for record in after:
        (a,), outputs = record["x"], record["outputs"]
        assert outputs["s"] == [-a, 10 + round(a)] and outputs["twice"] == [-2 * a]
        assert outputs["y"] == [pytest.approx((a - 0.5) ** 2)]
    assert calls() == 3
    after = run(3, "--outdated", "reread", stage="outputs = ['z']" + MISFIT)
    assert after[:2] == before


def test_a_log_does_not_count_after_another_change_either():
    deck = DECK + "; echo >> {{here}}/log"
    run(1, deck=deck)
    run(2, "--outdated", "keep", deck=f"{deck}; true")
    assert marks(run(3, deck=f"{deck}; true")) == [[]] * 3
