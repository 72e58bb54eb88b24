"""The examples that each release documented still run."""

from pathlib import Path

import pytest
from released.store_examples import SEPARATOR, store_examples

import botorch_nested

HERE = Path(__file__).parent
# Blocks build on earlier ones, so a page runs whole; once, if releases share it.
PAGES = {
    page.read_text("utf-8"): page for page in sorted(HERE.glob("*/examples/*.txt"))
}.values()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: f"{p.parts[-3]}-{p.stem}")
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(page.read_text("utf-8"), str(page), "exec"), names)
    # A simulator that raises only fails its run, which the example would not show.
    for value in names.values():
        if isinstance(value, botorch_nested.OptimizationResult):
            assert {run.status for run in value.runs[:14]} == {"done"}


def test_the_first_releases_are_among_the_pages():
    assert {page.parts[-3] for page in PAGES} >= {"0.1", "0.2"}


def test_a_release_stores_the_blocks_that_run_and_only_once(tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs" / "shell.md").write_text("```sh\nls\n```\n")
    (tmp_path / "README.md").write_text(
        "```python\na = 1\n```\n<!-- not run -->\n```python\nb\n```\n"
        "```python\na\n```\n"
    )
    store_examples(tmp_path, tmp_path / "9.9")
    stored = {p.name: p.read_text() for p in (tmp_path / "9.9" / "examples").iterdir()}
    assert stored == {"README.txt": f"{SEPARATOR}a = 1\n{SEPARATOR}a\n"}
    with pytest.raises(FileExistsError, match="stored already"):
        store_examples(tmp_path, tmp_path / "9.9")
