"""An outage of a Python simulator, against points that truly fail."""

import numpy as np
import pytest

from botorch_nested import NestedOptimizer, Program, minimize

OPTIONS = {"n_init": 40, "progress": False}


def simulator(works):
    calls = []

    def inner(x):
        calls.append(x[0])
        return x if works(calls) else [np.nan]

    return inner, calls


@pytest.mark.parametrize("costs", [None, {"inner": 0.5, "outer": 0.5}])
def test_an_outage_is_not_held_against_its_points(costs, tmp_path):
    inner, calls = simulator(lambda calls: len(calls) < 4)
    options = OPTIONS | {"path": tmp_path / "s.json", "costs": costs}
    optimizer = NestedOptimizer([(0, 1)], path=options["path"])
    optimizer.tell([[0.5]], [[0.5]], [0.5])
    with pytest.warns(UserWarning, match="after 5 failures"):
        result = minimize(inner, lambda h, _: h[0], [(0, 1)], 30, **options)
    assert result.stopped_by == "outage" and calls[-1] in (0.5, *calls[:3])
    assert optimizer.pending.flatten().tolist() == calls[3:8] and len(calls) == 9


def test_true_failures_stay_and_are_checked_ever_more_rarely():
    inner, calls = simulator(lambda calls: calls[-1] == calls[0])
    result = minimize(inner, lambda h, _: h[0], [(0, 1)], 36, **OPTIONS)
    checks = [k for k, run in enumerate(result.runs) if run.origin == "check"]
    assert checks == [6, 17] and len(calls) == 36 and result.stopped_by == "budget"
    assert sum(run.status == "failed" for run in result.runs) == 33


def test_a_result_of_another_program_is_marked(tmp_path):
    def run(offset, **options):
        code = f"print('h =', {offset} + {{{{x0}}}})"
        program = Program(["{{python}}", "-c", code], ["h"], folder=tmp_path)
        return minimize(program, lambda h, _: h["h"], [(0, 1)], **OPTIONS, **options)

    with pytest.warns(UserWarning, match=r"stage 'inner' \(the command\)"):
        result = run(5, budget=2, initial=run(0, budget=1))
    assert [bool(run.outdated) for run in result.runs] == [True, False]
    with pytest.raises(ValueError, match="needs a Program"):
        minimize(np.sin, lambda h, _: h[0], [(0, 1)], outdated="keep")
