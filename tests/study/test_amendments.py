from dataclasses import replace

import numpy as np
import pytest

from botorch_nested import AllRunsFailedError, Cheap, NestedOptimizer


@pytest.fixture
def study(tmp_path):
    optimizer = NestedOptimizer([(0, 1)], n_init=8, path=tmp_path / "study.json")
    optimizer.tell([0.1, 0.5, 0.9], [1, 2, 3], [5, -50, 4])
    return optimizer


def statuses(optimizer):
    return [run.status for run in optimizer.runs]


def test_correct_changes_a_run_in_place(study):
    study.correct(0.5, Y=6)
    study.correct(0.9, H=30)
    result = NestedOptimizer.open(study._file.path).result()
    assert result.H[:, 0].tolist() == [1, 2, 30] and result.Y[:, 0].tolist() == [
        5,
        6,
        4,
    ]


def test_correct_fails_and_revives(study):
    study.correct(0.5, Y=np.nan)
    assert statuses(study) == ["done", "failed", "done"] and study.result().fun == 4
    study.correct(0.5, Y=1)
    assert statuses(study) == ["done"] * 3 and study.runs[1].reason == ""


def test_correct_computes_known_stages_again():
    optimizer = NestedOptimizer([(0, 1)], outer=Cheap(lambda h, _: 2 * h[0]))
    optimizer.tell(0.5, 1)
    optimizer.correct(0.5, 4)
    assert (optimizer.result().fun, statuses(optimizer)) == (8, ["done"])


def test_forget_withdraws_a_run_and_cancels_a_pending_one(study):
    study.forget([[0.5], study.ask()[0]])
    assert (study.result().fun, study.spent, len(study.pending)) == (4, 2, 0)


def test_fail_refuses_a_finished_run_and_the_others_an_unknown_one(study):
    before = study.runs
    with pytest.raises(ValueError, match="Use correct"):
        study.fail(0.5)
    with pytest.raises(ValueError, match="no run at row 1"):
        study.forget([0.1, 0.3])
    with pytest.raises(ValueError, match="no run at row 0"):
        study.correct(0.3, Y=1)
    assert study.runs == before


def test_repeats_of_a_point_must_all_be_named(study):
    study.tell(0.5, 2, 7)
    study.add_pending(0.5)
    study.forget(0.5)
    with pytest.raises(ValueError, match="has 2 runs at row 0"):
        study.correct(0.5, Y=6)
    study.correct([0.5, 0.5], Y=[6, 7])
    assert study.result().Y[:, 0].tolist() == [5, 6, 4, 7]


def test_jobs_find_their_runs_after_a_forget(study):
    first, second, third = (study.ask_stage() for _ in range(3))
    study.forget([[0.1], second.point])
    study.tell_stage(first, 11)
    study.tell_stage(third, 13)
    with pytest.raises(ValueError, match="has been forgotten"):
        study.tell_stage(second, 12)
    stored = [(run.x, run.outputs["inner"]) for run in study.runs[2:]]
    assert stored == [(first.point, (11,)), (third.point, (13,))]


@pytest.mark.parametrize("decimals, dtype", [(2, "f8"), (1, "f4"), (0, "f8")])
def test_a_run_told_at_an_instruments_precision_matches_its_ask(decimals, dtype):
    optimizer = NestedOptimizer([(0, 60), (0, 60)], n_init=10)
    for _ in range(10):
        x = optimizer.ask()[0].numpy().round(decimals).astype(dtype)
        optimizer.tell(x, 1, 2)
    assert {(run.status, run.origin) for run in optimizer.runs} == {("done", "design")}
    assert optimizer.spent == 10


def test_a_near_miss_is_stored_with_a_warning_and_a_far_one_without(study):
    study.add_pending(0.3333)
    study.tell(0.7, 1, 1)
    with pytest.warns(UserWarning, match="0.3333.* still pending"):
        study.tell(0.3, 1, 1)
    assert statuses(study)[3:] == ["pending", "done", "done"]


def test_an_exact_point_has_the_first_claim(study):
    study.add_pending(0.3012)
    study.tell([0.3, 0.3012], [1, 2], [1, 2])
    assert [run.x for run in study.runs[3:]] == [(0.3012,), (0.3,)]


def test_ask_raises_once_about_a_failed_design():
    optimizer = NestedOptimizer([(0, 1)], n_init=10)
    optimizer.fail(optimizer.ask(10), "no licence")
    with pytest.raises(AllRunsFailedError, match="no licence"):
        optimizer.ask()
    assert optimizer.ask().shape == (1, 1)


def test_a_reused_stage_outlives_the_run_that_simulated_it():
    optimizer = NestedOptimizer([(0, 1)] * 2, [0], costs={"inner": 5, "outer": 1})
    optimizer.tell([[0.5, 0.1]], [[2.0]], [1.0])
    with optimizer._ledger() as ledger:
        for b in 0.2, 0.3:
            ledger.runs.append(replace(ledger.runs[0], x=(0.5, b), reused=("inner",)))
    optimizer.forget([0.5, 0.1])
    assert [run.reused for run in optimizer.runs] == [(), ("inner",)]
    assert optimizer.spent == 7
