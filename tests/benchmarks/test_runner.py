from dataclasses import replace

import pytest
import torch
from distributed import LocalCluster

from benchmarks import records, report, run
from benchmarks.methods import METHODS
from benchmarks.problems import PROBLEMS


def test_the_quick_mode_runs_on_a_scheduler_and_resumes_after_a_kill(tmp_path):
    out = tmp_path / "trials.jsonl"
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        arguments = [
            "--quick",
            "--problems",
            "smooth1d",
            "--methods",
            "default",
            "ei-fn",
            "NEI",
        ]
        arguments += ["--scheduler", cluster.scheduler_address, "--out", str(out)]
        run.main(arguments)
        whole = records.load(out)
        out.write_bytes(out.read_bytes()[:-20])
        run.main(arguments)
    resumed = records.load(out)
    assert len(whole) == len(resumed) == 6 and resumed[:5] == whole[:5]
    assert resumed[5]["log_gap"] == whole[5]["log_gap"]
    assert len({(r["seed"], r["log_gap"][0]) for r in whole}) == 2
    assert f"torch {torch.__version__}" in whole[0]["versions"]


@pytest.mark.parametrize("method", ["default", "LCB-NGP", "EQI-GP"])
def test_stacked_replications_agree_with_single_ones(method):
    problem = replace(PROBLEMS["camel4d"], n_steps=2)
    for seed, stacked in enumerate(METHODS[method](problem, [0, 1], "cpu")):
        assert stacked["best"] == pytest.approx(
            METHODS[method](problem, [seed], "cpu")[0]["best"], abs=1e-4
        )


def test_the_docs_hold_the_stored_results():
    manual = "".join(page.read_text("utf-8") for page in report.DOCS.glob("*.md"))
    for name, rows in report.tables(
        report.Trials(records.RESULTS / "trials.jsonl")
    ).items():
        assert rows and manual.count(report.markdown(rows)) == 1, name
