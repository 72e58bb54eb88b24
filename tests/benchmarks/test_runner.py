from dataclasses import replace

import pytest
import torch
from distributed import LocalCluster

from benchmarks import records, run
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


def test_the_arena_runs_in_process_and_resumes(tmp_path):
    out = tmp_path / "trials.jsonl"
    arguments = ["--quick", "--out", str(out), "--problems", "kinetics", "smooth1d"]
    run.main([*arguments, "--methods", "cobyqa", "default"])
    whole = records.load(out)
    out.write_text("".join(out.read_text().splitlines(keepends=True)[:2]))
    run.main([*arguments, "--methods", "cobyqa", "default"])
    pairings = [(record["problem"], record["method"]) for record in whole]
    assert pairings == [("kinetics", "cobyqa"), ("smooth1d", "default")] * 2
    assert [r["log_gap"] for r in records.load(out)] == [r["log_gap"] for r in whole]
    assert len(whole[0]["log_gap"]) == run.QUICK_RUNS


def test_groups_expand_and_least_squares_methods_keep_to_their_problems():
    options = run.parse(["--problems", "tuned", "--methods", "ours", "ours-misfit"])
    assert len(options.pairings) == 6
    assert ("kinetics", "ours-misfit") in options.pairings


def test_the_real_problems_are_either_for_tuning_or_held_out():
    tuning, held_out, older = (
        set(run.parse(["--problems", group, "--methods", "ours"]).problems)
        for group in ("real-tuning", "real-held-out", "real")
    )
    assert not tuning & held_out and len(tuning | held_out) == 24
    assert held_out - older == {"waterworks"} and len(held_out & older) == 5
    assert len(older) == 14


def test_a_method_that_fits_no_problem_is_refused(capsys):
    with pytest.raises(SystemExit):
        run.parse(["--problems", "solar", "--methods", "ours", "dfols"])
    assert "nothing to run for dfols" in capsys.readouterr().err


def test_partial_and_full_runs_of_ackmat_share_their_start_and_cost():
    problem = replace(PROBLEMS["ackmat"], n_steps=1)
    (full,) = METHODS["default"](problem, [0], "cpu")
    (partial,) = METHODS["partial-1-49"](problem, [0], "cpu")
    assert partial["best"][0] == full["best"][0]
    assert partial["cost_in_runs"] == [15, 16]
