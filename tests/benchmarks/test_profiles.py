"""The yardstick's problems, and how it counts a method's runs."""

import signal
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.profiles import cutest
from benchmarks.profiles.problem import Meter, Problem, failing, rough
from benchmarks.profiles.sets import family, is_held_out
from benchmarks.profiles.trials import profiles, run_trial

# The least u0 + u1 on a disc about the middle of the square.
EDGE = 0.5 - 0.25 / 2**0.5
DISC = Problem(
    lambda u: np.array([u.sum() - 2 * EDGE, ((u - 0.5) ** 2).sum() - 0.25**2]),
    start=np.array([0.9, 0.8]),
    solution=np.array([EDGE, EDGE]),
    inequalities=1,
    runs_per_input=30,
)


def test_only_a_feasible_run_counts_and_a_repeat_is_free():
    meter = Meter(DISC)
    for u in ([0.0, 0.0], [0.5, 0.5], [0.5, 0.5], [EDGE, EDGE]):
        meter(np.array(u))
    assert meter.gaps == pytest.approx([np.inf, 1 - 2 * EDGE, 0])
    assert meter.is_solved


def test_a_lucky_jitter_solves_nothing():
    meter = Meter(rough(DISC))
    assert meter(np.array([0.5, 0.5]))[0] != 1 - 2 * EDGE == meter.gaps[0]


def test_a_failing_region_spares_the_start_and_the_solution():
    problem = failing(DISC)
    points = [DISC.start, DISC.solution, *np.random.default_rng(0).random((200, 2))]
    works = [np.isfinite(Meter(problem)(u)).all() for u in points]
    assert works[0] and works[1] and not all(works)


@pytest.mark.parametrize("method", ["ours", "cobyqa", "cobyla", "slsqp"])
def test_a_method_solves_an_easy_problem(method):
    trial = run_trial(DISC, method)
    assert "error" not in trial and 3 < trial["solved_at"] <= DISC.budget


def test_a_trial_that_is_stopped_from_outside_gives_no_result():
    problem = replace(DISC, simulate=lambda _: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(KeyboardInterrupt):
        run_trial(problem, "ours")


def test_a_profile_is_the_share_solved_within_each_budget():
    names = [name for name in family("inequalities") if is_held_out(name)][:4]
    trials = [
        {"family": "inequalities", "problem": name, "method": "ours", "d": 3}
        | {"solved_at": runs}
        for name, runs in zip(names, [8, 13, 48, None], strict=True)
    ]
    (row,) = profiles(trials, held_out=True)
    assert [row[f"{k} (d + 1)"] for k in (2, 3, 4, 12)] == ["25%", "25%", "50%", "75%"]
    assert not profiles(trials, held_out=False)


def test_a_variant_is_held_out_with_its_problem():
    held = [is_held_out(name) for name in family("rough")]
    assert held == [is_held_out(name.split("/")[0]) for name in family("rough")]
    assert 0.25 < np.mean(list(map(is_held_out, cutest.references()))) < 0.42


def test_a_stored_solution_is_the_published_one():
    # Hock and Schittkowski (1981) give 680.6300573 for their problem 100.
    row = cutest.references()["HS100"]
    assert row["minimum"] == pytest.approx(680.6300573, abs=1e-6)
    pytest.importorskip("optiprofiler")
    problem = cutest.load("HS100")
    meter = Meter(problem)
    meter(problem.solution)
    assert meter.is_solved
