import sys

import numpy as np
import pytest

from botorch_nested import AllRunsFailedError, NestedOptimizer, Program, minimize

BOUNDS = {"speed": (0, 10), "feed": (0, 10)}


def test_failures_are_grouped_by_stage_and_error_line_and_located(
    spread, findings_of, page_of
):
    optimizer, X = NestedOptimizer(BOUNDS, ["speed"]), spread(60, 2, 0, 10).round(2)
    is_fast, is_slow = X[:, 0] > 8, (X[:, 1] < 1.5) & (X[:, 0] <= 8)
    for row, x in enumerate(X):
        log = f"Exit code 1 in /runs/a{row}\nstep {row}\n\x1b[31mERROR\x1b[0m"
        if is_fast[row]:
            optimizer.fail(x, f"{log} at t = {row / 7:e}", H=[np.nan])
        elif is_slow[row]:
            optimizer.fail(x, f"{log}: no licence", H=x[:1])
        else:
            optimizer.tell(x, x[:1], x.sum())
    findings = findings_of(optimizer)
    first, second = findings.failures.causes
    assert (first.stage, first.rows) == ("inner", np.flatnonzero(is_fast).tolist())
    assert (second.stage, second.rows) == ("outer", np.flatnonzero(is_slow).tolist())
    assert first.region == (
        f"This hit all {is_fast.sum()} runs with speed ≥ "
        f"{X[is_fast, 0].min()}, and none of the other {(~is_fast & ~is_slow).sum()}."
    )
    assert f"feed ≤ {X[is_slow, 1].max()}," in second.region
    text = page_of(findings).text
    assert "ERROR: no licence" in text and "x1b" not in text
    assert all(f"/runs/a{row} " in text for row in first.rows + second.rows)


def test_exit_codes_and_error_lines_tell_failures_apart(spread, findings_of):
    optimizer = NestedOptimizer(BOUNDS)
    reasons = [
        "exit code 1",
        "exit code 2",
        "exit code 1\nFatal: disk",
        "exit code 1\nok",
    ]
    for x, reason in zip(spread(4, 2), reasons, strict=True):
        optimizer.fail(x, reason)
    failures = findings_of(optimizer).failures
    assert [cause.rows for cause in failures.causes] == [[0, 3], [1], [2]]
    assert failures.answer.verdict == "4 of 4 runs failed, in 3 ways."


def test_failures_by_chance_are_seldom_given_a_region(spread, findings_of):
    X, rng, named = spread(40, 2, 0, 10), np.random.default_rng(0), 0
    for _ in range(20):
        optimizer = NestedOptimizer(BOUNDS)
        optimizer.tell(X, X, np.where(rng.random(40) < 0.25, np.nan, 1.0))
        named += bool(findings_of(optimizer).failures.causes[0].region)
    assert named <= 1


def test_a_sentinel_counts_as_a_failure(history, findings_of):
    findings = findings_of(history([1.1, 2.3, 1e10, 3.7, 0.9, 1.6]))
    (cause,) = findings.failures.causes
    assert (cause.stage, cause.rows) == ("outer", [2]) and "1e+10" in cause.message
    assert "sentinel" in findings.subject.remarks[0]


def test_a_programs_failures_are_quoted_by_their_error_line(tmp_path, findings_of):
    code = "print('step {{speed}}'); raise SystemExit('*ERROR: no licence')"
    program, path = Program([sys.executable, "-c", code], ["h"]), tmp_path / "fail.json"
    with pytest.raises(AllRunsFailedError):
        minimize(program, np.add, {"speed": (0, 1)}, 2, path=path, progress=False)
    assert findings_of(path).failures.answer.grounds == (
        "All failed alike: "
        "“Stage 'inner' ended with exit code 1. … *ERROR: no licence”."
    )
