import re
import shlex
from pathlib import Path

import pytest

import botorch_nested
from botorch_nested.cli import main

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    pattern = rf"(?<!<!-- not run -->\n)```{language}\n(.*?)```"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL)


PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if blocks(p, "python")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    if "result" in names:
        assert {run.status for run in names["result"].runs[:14]} == {"done"}


def test_the_spreadsheet_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "spreadsheets.md"
    Path("runs.csv").write_text(*blocks(page, "csv"))
    (command,) = blocks(page, "sh")
    assert main(shlex.split(command.replace("\\\n", ""))[1:]) == 0
    header, *rows = capsys.readouterr().out.splitlines()
    assert (
        header.endswith("stress_predicted,stress_low95,stress_high95")
        and len(rows) == 2
    )


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [
        n for n in botorch_nested.__all__ if f"botorch_nested.{n}\n" not in reference
    ] == []
