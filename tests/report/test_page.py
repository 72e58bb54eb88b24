import argparse
import base64
import io
import os
import pickle
import random
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from botorch_nested import Cheap, Constraint, NestedOptimizer, Stage
from botorch_nested.cli import main, report, status
from botorch_nested.report.findings import QUESTIONS
from botorch_nested.report.status import status_lines
from botorch_nested.study.storage import StudyFile

RELEASED = Path(__file__).parents[1] / "released" / "0.1"
NASTY = (
    "<script>alert(1)</script>\"'&amp; {{7*7}} $\\nope{$ 温度 \x1b]0;x\x07\x9b\u202e"
)
TOPICS = ["design", "limits", "nearby", "progress", "trust", "influence", "failures"]
SHOWN = NASTY[:-8] + r"\x1b]0;x\x07\x9b\u202e"


def command(module, *arguments):
    parser = argparse.ArgumentParser()
    module.add_arguments(parser)
    module.run(parser.parse_args(list(map(str, arguments))))


def pictures(page):
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    return [base64.b64decode(source.partition(",")[2]).decode() for source in sources]


@pytest.fixture
def study(tmp_path, history):
    history([3, 1, 2], path=tmp_path / "study.json")
    return tmp_path / "study.json"


@pytest.fixture(scope="module")
def nasty(tmp_path_factory, spread):
    """A study in which every name and message would do harm if it were obeyed."""
    path = tmp_path_factory.mktemp("nasty") / "<b>study.json"
    x, first, h, y = (f"{kind}{NASTY}" for kind in "xshy")
    optimizer = NestedOptimizer(
        {x: (0, 1), "z": (0, 1)},
        stages=[Stage(first, [x]), Stage("last", ["z"], [first])],
        constraints=[Constraint(first, h, high=0.8)],
        path=path,
        title=f"t{NASTY}",
        units={x: f"u{NASTY}", y: f"v{NASTY}"},
    )
    X = spread(14, 2)
    optimizer.tell(X, {first: [{h: a} for a, _ in X]}, [{y: a + b} for a, b in X])
    for point in ([0.9, 0.9], [0.95, 0.9]):
        optimizer.fail(point, f"{NASTY}\r\n</pre><img src=//example.invalid/x>")
    return path


def test_names_and_messages_stay_text_and_nothing_is_fetched(nasty, page_of):
    page = page_of(nasty)
    assert all(f"{kind}{SHOWN}" in page.text for kind in "xshytuv")
    assert "</pre><img src=//example.invalid/x>" in page.text
    assert "<b>study.json" in page.text
    assert not re.search("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202e]", page.html)
    assert not {"script", "link", "iframe", "object"} & {tag for tag, _ in page.tags}
    links = [a[key] for _, a in page.tags for key in ("src", "href") if key in a]
    assert all(link.startswith(("#", "data:image/svg+xml;base64,")) for link in links)
    assert "url(" not in page.html and "@import" not in page.html
    assert len(pictures(page)) >= 5
    for picture in pictures(page):
        for text in ElementTree.fromstring(picture).iterfind(".//{*}text"):
            float(text.text)  # A figure holds numbers alone.
    sections = [a["id"] for tag, a in page.tags if tag == "section"]
    assert sections == [*TOPICS, "runs"]


def test_status_answers_in_order_and_spares_the_terminal(nasty, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr("sys.stdout", stream)
    command(status, nasty)
    lines = stream.buffer.getvalue().decode().splitlines()
    assert all(line.isprintable() for line in lines)
    asked = [line for line in lines if line.endswith("?")]
    assert asked == [QUESTIONS[topic] for topic in TOPICS]
    assert "16 runs: 14 finished, 2 failed." in " ".join(lines)


@example(NASTY)
@given(st.text(st.characters(), min_size=1, max_size=12))
def test_no_name_or_message_can_control_a_terminal(findings_of, text):
    optimizer = NestedOptimizer({text: (0, 1)})
    optimizer.tell([0.5], [1.0], 2.0)
    optimizer.fail([0.2], text)
    lines = list(status_lines(findings_of(optimizer).subject))
    assert not re.search(
        "[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]", "".join(lines)
    )


def test_a_quick_status_fits_no_model(study, capsys, monkeypatch):
    monkeypatch.chdir(study.parent)
    monkeypatch.setattr("botorch_nested.strategy.surrogate.Surrogate.__init__", None)
    assert main(["status", "--quick"]) == 0
    assert "  Run 1, with objective = 1. It is feasible" in capsys.readouterr().out


def test_a_page_answers_only_the_questions_that_it_asks(spread, findings_of, page_of):
    optimizer, X = NestedOptimizer([(0, 1)] * 2, goal="explore"), spread(8, 2)
    optimizer.tell(X, X, X.sum(1))
    page_of(findings := findings_of(optimizer))
    assert "trust" in vars(findings) and "progress" not in vars(findings)


def test_a_running_study_is_only_read(study, page_of, tmp_path_factory):
    NestedOptimizer.open(study).add_pending([0.25])
    output, file = tmp_path_factory.mktemp("out") / "r.html", StudyFile(study)
    with file.lock("driver"), file.lock():
        before = {
            p: p.stat().st_mtime_ns for p in (study.parent, *study.parent.iterdir())
        }
        assert main(["report", str(study), "-o", str(output)]) == 0
        assert {p: p.stat().st_mtime_ns for p in before} == before
    page = page_of(output.read_text("utf-8"))
    assert "no result yet for run 3" in page.text
    assert page.table("Run", "State") == {
        "Run": ["State", "objective", "x", "inner"],
        "0": ["finished", "3", "0", "0"],
        "1": ["best", "1", "0.5", "0.5"],
        "2": ["finished", "2", "1", "1"],
        "3": ["pending", "–", "0.25", "–"],
    }


@pytest.mark.parametrize("objectives", [1, 2])
def test_an_empty_study_and_one_that_only_failed(tmp_path, page_of, objectives):
    path, constraints = tmp_path / "s.json", [Constraint("inner", "mass", high=1)]
    optimizer = NestedOptimizer(
        [(0, 1)], objectives=objectives, constraints=constraints, path=path
    )
    command(report, tmp_path / "s.toml")
    text = page_of((tmp_path / "s.html").read_text("utf-8")).text
    assert "No runs yet" in text and "There is no design yet" in text
    optimizer.fail([[0.1], [0.7]], "no licence")
    assert "2 of 2 runs failed. All failed alike: “no licence”" in page_of(path).text


@pytest.mark.parametrize("name", ["plain", "costs", "candidates"])
def test_files_of_format_1_are_reported(name, tmp_path, findings_of, page_of):
    path = shutil.copy(RELEASED / f"{name}.json", tmp_path)
    page, result = page_of(Path(path)), NestedOptimizer.open(path).result()
    assert f"= {result.fun:.6g}" in page.text
    listed = page.table("Run", "State")
    assert len(listed) == 1 + len(NestedOptimizer.open(path).runs)


def test_partial_runs_teach_their_stages(spread, findings_of, page_of):
    optimizer = NestedOptimizer([(0, 1)] * 2, [0], costs={"inner": 1, "outer": 10})
    X = spread(12, 2)
    optimizer.tell(X[:9], X[:9, :1] ** 2, X[:9].sum(1))
    optimizer.tell(X[9:], X[9:, :1] ** 2)
    optimizer.add_stage_runs("outer", [[0.25, 0.5]], [[1.0]])
    text = page_of(optimizer).text
    assert "reads x0. It is learned from 12 runs" in text
    assert "x1 and the outputs of inner. It is learned from 10 runs" in text


def test_a_long_study_lists_its_best_runs_and_folds_the_rest(spread, page_of):
    optimizer, X = NestedOptimizer([(0, 1)] * 9), spread(70, 9)
    optimizer.tell(X[:3], X[:3, :1], [5, 3, 4])
    optimizer.add_pending(X[3:])
    page = page_of(optimizer)
    runs = [table for table in page.tables if table[0][0] == "Run"]
    assert [len(table) - 1 for table in runs] == [3, 3, 70, 70]
    assert [row[0] for row in runs[0][1:]] == ["1", "2", "0"]
    assert runs[2][0][2:] + runs[3][0][2:] == [
        "objective",
        *optimizer.result().names,
        "inner",
    ]
    assert ("details", {"id": "all"}) in page.tags


def test_a_result_reports_itself_and_changes_no_global_state(spread, tmp_path, page_of):
    def state():
        generators = random.getstate(), np.random.get_state()[1].tolist()
        settings = dict.copy(matplotlib.rcParams), np.geterr(), torch.is_grad_enabled()
        return generators, torch.get_rng_state().tolist(), settings

    outer = Cheap(lambda h, _: h.sum(1), vectorized=True)
    optimizer, X = NestedOptimizer([(0, 1)] * 2, outer=outer), spread(12, 2)
    optimizer.tell(X, X)
    result, path = optimizer.result(), tmp_path / "report.html"
    optimizer.tell([0, 0], [0, 0])
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "#123456"}):
        before = state()
        result.report(path)
        assert state() == before
    page = page_of(path.read_text("utf-8"))
    assert "12 runs, all finished" in page.text and "computed exactly" in page.text
    assert pictures(page)
    assert not any("#123456" in picture for picture in pictures(page))
    pickle.loads(pickle.dumps(result)).report(str(path))
    assert "not stored with the study" in page_of(path.read_text("utf-8")).text
    assert list(tmp_path.iterdir()) == [path]


def test_a_result_of_an_earlier_release_says_what_to_do(tmp_path):
    result = pickle.loads((RELEASED / "result.pickle").read_bytes())
    with pytest.raises(ValueError, match="earlier release.*botorch-nested report"):
        result.report(tmp_path / "report.html")


def test_a_study_is_never_overwritten(study):
    content, result = study.read_bytes(), NestedOptimizer.open(study).result()
    (link := study.with_name("link.html")).symlink_to(study)
    disguised = shutil.copy(study, study.with_name("other.html"))
    for path in (study, link, disguised):
        with pytest.raises(ValueError, match="holds a study"):
            command(report, study, "-o", path)
        with pytest.raises(ValueError, match="holds a study"):
            result.report(path)
        assert path.read_bytes() == content
    with pytest.raises(ValueError, match="holds a study"):
        command(report, disguised)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["none/study.json"], "There is no study at"),
        (["."], "is the folder"),
        (["notes.json"], "damaged or is not a study"),
        (["study.json", "-o", "."], "is a folder"),
        (["study.json", "-o", "report.pdf"], "does not end in .html"),
        (["study.json", "-o", "none/report.html"], "There is no folder"),
    ],
)
def test_bad_paths_are_explained(study, monkeypatch, arguments, message):
    monkeypatch.chdir(study.parent)
    Path("notes.json").write_text("[]")
    before = sorted(os.listdir())
    with pytest.raises((ValueError, OSError), match=message):
        command(report, *arguments)
    assert sorted(os.listdir()) == before


def test_a_read_only_folder_is_explained(study, monkeypatch):
    # Permissions alone would not stop root.
    monkeypatch.setattr(os, "access", lambda *_, **__: False)
    with pytest.raises(PermissionError, match="read-only. Write the report elsewhere"):
        command(report, study)


def test_a_failed_write_keeps_the_earlier_report(study, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (output := study.with_suffix(".html")).write_text("earlier")
    before = sorted(study.parent.iterdir())
    monkeypatch.setattr(os, "replace", full)
    with pytest.raises(OSError, match="study.html: No space left"):
        command(report, study)
    assert output.read_text() == "earlier" and sorted(study.parent.iterdir()) == before
