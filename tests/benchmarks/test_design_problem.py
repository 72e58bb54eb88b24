"""The coating problem: its physics, its runner, and the table in the manual."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks import design_problem as problem
from benchmarks import records


def test_a_quarter_wave_cap_reflects_what_the_textbook_says():
    reflectance = problem.stack(np.array([550 / 4 / 1.38, 0, 0, 0, 0]))[5]
    assert reflectance == pytest.approx(
        100 * ((1.52 - 1.38**2) / (1.52 + 1.38**2)) ** 2
    )


def test_the_runner_repeats_no_stored_trial(tmp_path):
    path = tmp_path / "trials.jsonl"
    problem.run(["Optuna, constraint"], path, budget=2)
    problem.run(["Optuna, constraint", "ours"], path, budget=2)
    assert [len(trial["values"]) for trial in records.load(path)] == [2] * 10


def test_the_manual_shows_the_stored_results():
    page = Path(__file__).parents[2] / "docs" / "problems.md"
    assert problem.table(records.load(problem.PATH)) in page.read_text("utf-8")
