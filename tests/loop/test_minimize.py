import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import PAIRS, inner, outer, points, simulate

from botorch_nested import (
    AllRunsFailedError,
    Constraint,
    NestedOptimizer,
    Stage,
    Variable,
    minimize,
    minimize_network,
)
from botorch_nested.test_functions import Spike1D


def run(first=inner, second=outer, budget=14, **options):
    options = {"inner_dims": [0, 1], "n_init": 10, "progress": False} | options
    return minimize(first, second, PAIRS, budget, **options)


def test_it_finds_the_minimum_and_repeats_itself(capsys):
    result = run(budget=24, progress=True)
    assert "24/24" in capsys.readouterr().err
    assert result.fun == outer(inner(result.x), result.x[2:]) < 1e-4
    assert [t.shape for t in (result.X, result.H, result.Y)] == [
        (24, 3),
        (24, 2),
        (24, 1),
    ]
    assert torch.equal(run().X, result.X[:14])
    assert not torch.equal(run(seed=1, budget=10).X, result.X[:10])


def test_it_leaves_the_spikes_local_optimum():
    spike = Spike1D()
    assert (
        minimize(*spike.simulators.values(), spike.bounds, 30, progress=False).fun
        < -0.99
    )


def test_one_gp_takes_over_when_h_is_rough_and_f_is_smooth():
    def rough(x):
        ripple = np.sin(300 * x[0] * x[1] + 170 * x[0])
        return [np.sum((x - 0.3) ** 2) + ripple, ripple]

    result = minimize(
        rough, lambda h, _: h[0] - h[1], [(0, 1)] * 2, 20, n_init=14, progress=False
    )
    assert (
        any("one GP" in record.origin for record in result.runs) and result.fun < 1e-6
    )


def test_no_point_is_proposed_twice_when_the_optimum_is_a_corner():
    result = minimize(
        np.exp, lambda h, _: h.sum(), [(0, 1)] * 2, 105, n_init=5, progress=False
    )
    assert result.x.tolist() == [0, 0]
    assert torch.pdist(result.X).min() > 1e-8


def test_named_integer_and_log_variables():
    bounds = {
        "plies": Variable(1, 9, integer=True),
        "rate": Variable(1e-6, 1, log=True),
        "gap": (0, 1),
    }
    result = minimize(
        lambda x: [x[0] - 6.2, np.log10(x[1]) + 4],
        lambda h, x: h @ h + (x[0] - 0.5) ** 2,
        bounds,
        20,
        ["plies", "rate"],
        n_init=10,
        progress=False,
    )
    assert result.params == pytest.approx(
        {"plies": 6, "rate": 1e-4, "gap": 0.5}, rel=0.05
    )
    assert (result.X[:, 0] % 1 == 0).all() and (result.X[:10, 1] < 1e-3).sum() == 5


def test_a_small_integer_grid_is_run_once_and_then_stops():
    result = minimize(
        np.sqrt,
        lambda h, _: h.sum(),
        [Variable(0, 2, integer=True)] * 2,
        30,
        n_init=4,
        progress=False,
    )
    assert (
        len(result.X) == len(result.X.unique(dim=0)) == 9
        and "Every point" in result.message
    )


@pytest.mark.parametrize(
    "constraint", [Constraint("inner", 1, low=0.3), Constraint("outer", 1, high=-0.3)]
)
def test_the_best_run_meets_its_constraint(constraint):
    result = run(
        second=lambda h, x: [outer(h, x), -h[1]], budget=28, constraints=[constraint]
    )
    assert result.feasible and inner(result.x)[1] >= 0.3
    assert result.fun == pytest.approx(0.2**2, abs=4e-3)


def test_a_solved_problem_does_not_drift_into_the_infeasible_region():
    constraints = [Constraint("inner", high=0.3)]
    result = run(
        lambda x: x,
        lambda h, x: (h - 0.5) @ (h - 0.5) + x[0],
        24,
        n_init=14,
        constraints=constraints,
    )
    assert (
        result.fun == pytest.approx(0.04, abs=1e-4) and result.H[14:, 0].max() < 0.301
    )


def test_it_searches_for_feasibility_first():
    rare = [Constraint("inner", 1, low=0.97)]
    assert not run(budget=10, constraints=rare).feasible
    assert run(constraints=rare).feasible


def test_with_noise_the_best_point_is_not_the_luckiest_run():
    rng, X = np.random.default_rng(0), np.linspace(0, 1, 60)[:, None]
    Y = (X[:, 0] - 0.3) ** 2 + 0.05 * rng.normal(size=60)
    Y[45] = Y.min() - 0.01
    optimizer = NestedOptimizer([(0, 1)], noise={"outer": "learn"})
    optimizer.tell(X, 2 * X, Y)
    result = optimizer.result()
    assert result.x[0] == pytest.approx(0.3, abs=0.08) and result.fun == pytest.approx(
        0, abs=0.03
    )
    assert optimizer.ask().item() == pytest.approx(0.3, abs=0.15)


def test_a_warm_start_counts_once_and_a_callback_can_stop(tmp_path):
    X, seen = points(10), []
    options = {"initial": (X, *simulate(X)), "path": tmp_path / "study.json"}
    first = run(
        callback=lambda result: seen.append(len(result.X)) or len(seen) == 2, **options
    )
    assert (
        seen == [11, 12]
        and "callback" in first.message
        and torch.equal(first.X[:10], X)
    )
    assert len(run(**options).X) == 14
    assert torch.equal(run(initial=first, budget=13).X[:12], first.X)


@pytest.mark.parametrize(
    "fault, reason",
    [("raise", "RuntimeError: diverged"), ("nan", "NaN"), ("hang", "Timeout")],
)
def test_a_failing_third_of_the_space_is_recorded_and_avoided(fault, reason):
    release = threading.Event()

    def fragile(x):
        if x[1] < 2 / 3:
            return inner(x)
        if fault == "raise":
            raise RuntimeError("diverged")
        if fault == "hang":
            release.wait()
        return [np.inf, np.nan]

    result = run(
        fragile, budget=30, n_init=12, timeout=0.5 if fault == "hang" else None
    )
    release.set()
    failed = result.Y[:, 0].isnan()
    assert torch.equal(failed, result.X[:, 1] >= 2 / 3)
    assert all(
        reason in record.reason for record in result.runs if record.status == "failed"
    )
    assert failed[:12].sum() == 4 and failed[12:].sum() <= 3 and result.fun < 1e-3


@pytest.mark.parametrize("budget", [10, 50])
def test_a_design_that_fails_throughout_stops_with_the_first_error(budget, tmp_path):
    calls = []

    def broken(x):
        calls.append(x)
        raise OSError(f"no licence, call {len(calls)}")

    with pytest.raises(AllRunsFailedError, match="no licence, call 1$"):
        run(broken, budget=budget, path=tmp_path / "study.json")
    assert len(calls) == 10
    assert run(path=tmp_path / "study.json").fun < np.inf


def test_unusable_results_are_failures_that_show_what_came_back():
    answers = iter([[1, 2], None, "text", [1, 2, 3], [2, 1]])
    reasons = [record.reason for record in run(lambda x: next(answers), budget=5).runs]
    assert (
        "None" in reasons[1] and "'text'" in reasons[2] and "[1. 2. 3.]" in reasons[3]
    )
    assert reasons[0] == reasons[4] == ""


def test_a_solved_problem_does_not_drift_into_the_failing_region():
    def bowl(h, x):
        return np.nan if x[0] > 2 / 3 else (h - 0.5) @ (h - 0.5) + (x[0] - 0.2) ** 2

    result = run(lambda x: x, bowl, 32, n_init=24)
    assert result.fun < 1e-9 and not result.Y[24:].isnan().any()


def test_a_wrong_signature_is_refused_before_any_run():
    with pytest.raises(
        TypeError, match=r"'outer' needs a function that takes \(h, x\)"
    ):
        run(pytest.fail, lambda h: h[0])


def test_a_huge_value_is_a_failure():
    result = run(second=lambda h, x: 1e300 if x[0] > 0.7 else outer(h, x))
    assert torch.equal(result.Y[:, 0].isnan(), result.X[:, 2] > 0.7)
    assert result.Y.isnan().any()


def test_an_error_in_a_known_stage_keeps_the_stage_before_it():
    stages = [Stage("h", [0]), Stage("f", parents=["h"], function=lambda z: z[..., 5])]
    optimizer = NestedOptimizer([(0, 1)], stages=stages)
    optimizer.tell([0.5], [2.0])
    (record,) = optimizer.runs
    assert record.outputs == {"h": (2.0,)} and "IndexError" in record.reason


def test_ctrl_c_keeps_everything_and_the_inner_stage_is_not_repeated(tmp_path):
    calls, path = [], tmp_path / "study.json"

    def counted(x):
        calls.append(x)
        return inner(x)

    def interrupted(h, x):
        if len(calls) == 12:
            raise KeyboardInterrupt
        return outer(h, x)

    stopped = run(counted, interrupted, path=path)
    assert len(stopped.X) == 11 and "Interrupted" in stopped.message
    assert torch.equal(run(counted, path=path).X, run().X) and len(calls) == 14


def test_workers_are_kept_busy_while_one_run_is_slow():
    ended, others_done, slow = [], threading.Event(), threading.Lock()

    def uneven(x):
        if slow.acquire(blocking=False):
            assert others_done.wait(120)
        return inner(x)

    def watch(result):
        ended.append(len(result.X))
        if len(result.X) == 15:
            others_done.set()

    with ThreadPoolExecutor(3) as pool:
        result = run(uneven, budget=16, executor=pool, callback=watch)
    assert not result.Y.isnan().any() and ended == list(range(1, 17))
    assert torch.pdist(result.X).min() > 1e-7


def test_a_network_runs_in_parallel_and_resumes(tmp_path):
    stages = [Stage("a", [0]), Stage("b", [1], ["a"]), Stage("f", parents=["a", "b"])]
    simulators = {
        "a": np.sin,
        "b": lambda h, x: h * x,
        "f": lambda h, _: (h[0] - 0.5) ** 2 + (h[1] - 0.2) ** 2,
    }
    with ThreadPoolExecutor(2) as pool:
        for budget in (12, 24):
            result = minimize_network(
                simulators,
                stages,
                [(0, 1)] * 2,
                budget,
                n_init=10,
                path=tmp_path / "s.json",
                executor=pool,
                progress=False,
            )
    assert len(result.X) == 24 and result.x == pytest.approx([np.pi / 6, 0.4], abs=0.02)


@pytest.mark.parametrize(
    "costs", [{"inner": 1, "outer": 10}, {"inner": 10, "outer": 1}]
)
def test_partial_runs_keep_to_the_budget_and_repeat_no_stage(costs, tmp_path):
    calls = {"inner": [], "outer": []}

    def logged(name, function):
        return lambda *arguments: (
            calls[name].append(np.concatenate(arguments)) or function(*arguments)
        )

    options = {"costs": costs, "path": tmp_path / "study.json"}
    for budget in (130, 190):
        result = run(logged("inner", inner), logged("outer", outer), budget, **options)
    assert (
        179
        < result.spent
        == sum(costs[name] * len(calls[name]) for name in costs)
        <= 190
    )
    assert all(
        len(np.unique(inputs, axis=0)) == len(inputs) for inputs in calls.values()
    )
    assert result.fun == outer(inner(result.x), result.x[2:]) < 1e-3


def test_poor_inner_runs_are_dropped_and_expensive_ones_reused():
    def rugged(x):
        return [np.sin(9 * x[0]) * np.cos(7 * x[1]) + x[0]]

    dropping = minimize(
        rugged,
        lambda h, _: h[0],
        [(0, 1)] * 2,
        100,
        n_init=8,
        costs={"inner": 1, "outer": 10},
        progress=False,
    )
    assert sum(record.status == "paused" for record in dropping.runs[8:]) >= 5
    reusing = run(budget=135, costs={"inner": 10, "outer": 1})
    assert any(record.reused == ("inner",) for record in reusing.runs)


def test_the_outer_inputs_are_chosen_after_h_is_seen():
    optimizer = NestedOptimizer(
        [(0, 1)] * 2, [0], n_init=5, costs={"inner": 1e4, "outer": 1}
    )
    X = points(25, 2)
    H = 0.5 + 0.4 * torch.sin(400 * X[:, :1])
    optimizer.tell(X, H, (X[:, 1:] - H) ** 2 + H)
    optimizer.tell([0.5, 0.9], [0.05])
    job = optimizer.ask_stage()
    assert (job.run, job.stage, job.h.tolist()) == (25, "outer", [0.05])
    assert job.x[0] == pytest.approx(0.05, abs=0.01)
