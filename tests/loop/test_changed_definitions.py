"""What is computed from stored outputs follows its definition when that changes."""

import numpy as np
import pytest

from botorch_nested import Cheap, Misfit, NestedOptimizer, Stage, minimize

X = np.array([[0.1], [0.4], [0.6], [0.9]])
H = np.hstack([X, 2 * X])


def stored(path, outer, **options):
    optimizer = NestedOptimizer([(0, 1)], outer=outer, path=path, **options)
    optimizer.tell(X, H)
    return optimizer


def distance_from(level):
    return Cheap(lambda h, _: abs(h[0] - level))


@pytest.mark.parametrize(
    "old, new, expected",
    [
        (Misfit([0.1, 0.2]), Misfit([0.9, 1.8], 2), 1.25 * (X - 0.9) ** 2),
        (distance_from(0.1), distance_from(0.9), abs(X - 0.9)),
    ],
)
def test_a_reopened_study_is_scored_by_the_new_stage(old, new, expected, tmp_path):
    assert stored(path := tmp_path / "s.json", old).result().x == [0.1]
    with pytest.warns(UserWarning, match="4 earlier runs, so these have been scored"):
        NestedOptimizer([(0, 1)], outer=new, path=path)
    result = NestedOptimizer.open(path, outer=new).result()
    assert result.x == [0.9] and result.Y.numpy() == pytest.approx(expected)


def test_an_unchanged_stage_leaves_the_file_alone(tmp_path):
    stored(path := tmp_path / "s.json", distance_from(0.1))
    before = path.stat().st_mtime_ns
    NestedOptimizer.open(path, outer=distance_from(0.1))
    assert path.stat().st_mtime_ns == before


@pytest.mark.parametrize("as_tables", [False, True])
def test_earlier_runs_are_scored_by_the_new_measurements(as_tables):
    earlier = stored(None, Misfit([0.1, 0.2])).result()
    initial = (earlier.X, earlier.H, earlier.Y) if as_tables else earlier
    with pytest.warns(UserWarning, match="scored again"):
        result = minimize(
            np.sin, Misfit([0.6, 1.2]), [(0, 1)], 4, initial=initial, progress=False
        )
    assert result.x == [0.6] and result.fun == 0


def test_runs_fail_and_recover_with_the_function(tmp_path):
    stored(path := tmp_path / "s.json", distance_from(0.1))
    fussy = Cheap(lambda h, _: 1 / float(h[0] < 0.5))
    for outer, failures in ((fussy, 2), (distance_from(0.1), 0)):
        with pytest.warns(UserWarning, match="scored again"):
            runs = NestedOptimizer.open(path, outer=outer).runs
        assert [run.status for run in runs].count("failed") == failures
    assert runs[3].outputs["outer"] == (0.8,) and not runs[3].reason


def test_a_function_that_fails_on_every_run_costs_no_result(tmp_path):
    runs = stored(path := tmp_path / "s.json", distance_from(0.1)).runs
    with pytest.warns(UserWarning, match="fails on all.*IndexError"):
        assert NestedOptimizer.open(path, outer=Cheap(lambda h, _: h[7])).runs == runs


def test_a_run_that_the_user_failed_stays_failed(tmp_path):
    optimizer = stored(path := tmp_path / "s.json", distance_from(0.1))
    optimizer.fail([[0.5]], "a bad mesh", [[0.5, 1.0]])
    with pytest.warns(UserWarning, match="4 earlier runs"):
        runs = NestedOptimizer.open(path, outer=distance_from(0.5)).runs
    assert runs[4].reason == "a bad mesh"


def test_runs_are_left_where_a_simulator_has_read_the_old_values(tmp_path):
    def opened(factor):
        stages = [
            Stage("scale", [0], function=Cheap(lambda x: factor * x)),
            Stage("solve", [], ["scale"]),
        ]
        return NestedOptimizer([(0, 1)], stages=stages, path=tmp_path / "s.json")

    (optimizer := opened(2)).tell(X, None, X**2)
    with pytest.warns(UserWarning, match="Simulators have read the old ones"):
        assert opened(3).runs == optimizer.runs


def test_measurements_of_another_length_are_refused_and_nothing_changes(tmp_path):
    stored(path := tmp_path / "s.json", Misfit([0.1, 0.2]))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="3 measurements"):
        NestedOptimizer([(0, 1)], outer=Misfit([1, 2, 3]), path=path)
    assert path.read_bytes() == before


def test_patience_counts_from_a_change_of_an_output_constraint(tmp_path):
    def run(most):
        return minimize(
            lambda x: {"load": x[0]},
            lambda h, _: 1.0,
            [(0, 1)],
            20,
            constraints=f"load <= {most}",
            patience=2,
            path=tmp_path / "s.json",
            progress=False,
        )

    assert [len(run(most).runs) for most in (2, 2, 3)] == [6, 6, 8]
