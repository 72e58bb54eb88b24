"""`suggest` with steps, choices, constraints and stopping rules."""

import io
import warnings

import pandas as pd
import pytest

from botorch_nested import Choice, Constraint, NestedOptimizer, Variable
from botorch_nested.cli import main

TABLE = """a,b,resin,g,gap,stress
0.2,0.8,epoxy,9.8,0.3,4
0.5,0.5,BMI,9.8,0.9,1
0.75,0.25,7075,9.8,0.5,2
0.9,0.1,epoxy,9.8,0.4,3
"""
OPTIONS = [
    *("--inputs", "a", "b", "resin", "g", "--intermediates", "gap"),
    *("--objective", "stress", "--bounds", "a=0:1:0.05", "b=0:1", "g=9.8:9.8"),
    *("--choices", "resin=epoxy,bmi,7075", "--n-init", "3"),
    *("--constraints", "a + b == 1", "gap <= 0.6"),
]


@pytest.fixture
def suggest(tmp_path, capsys):
    def call(table, *options, status=0):
        (path := tmp_path / "runs.csv").write_text(table)
        assert main(["suggest", str(path), *OPTIONS, *options]) == status
        out, err = capsys.readouterr()
        has_runs = len(out.splitlines()) > 1
        return pd.read_csv(io.StringIO(out), dtype={"resin": str}) if has_runs else err

    return call


def test_the_design_has_categories_and_meets_the_input_constraint(suggest):
    design = suggest("")
    assert sorted(design.resin) == ["7075", "bmi", "epoxy"] and set(design.g) == {9.8}
    assert (design.a + design.b).tolist() == pytest.approx([1] * 3, abs=1e-14)


def test_it_suggests_what_the_loop_would(suggest):
    categories = ["epoxy", "bmi", "7075"]
    optimizer = NestedOptimizer(
        {
            "a": Variable(0, 1, step=0.05),
            "b": (0, 1),
            "resin": Choice(categories),
            "g": (9.8, 9.8),
        },
        constraints=[Constraint("inner", high=0.6), "a + b == 1"],
        n_init=3,
    )
    runs = pd.read_csv(io.StringIO(TABLE.lower()))
    optimizer.tell(runs, runs.gap, runs.stress)
    a, _, resin, _ = optimizer.ask()[0].tolist()
    assert suggest(TABLE)[["a", "resin"]].values.tolist() == [
        [a, categories[int(resin)]]
    ]


def test_a_constraint_may_combine_columns(suggest):
    # Only the second run has so low a sum, and it has reached the target.
    formula = ["--constraints", "a + b == 1", "Gap + stress - a <= 1.9", "gap <= 0.6"]
    with warnings.catch_warnings(action="default", category=UserWarning):
        assert "target of 2" in suggest(TABLE, *formula, "--target=2")
    formula[2] = "Gap + stress - a <= 1.7"
    assert len(suggest(TABLE, *formula, "--target=2")) == 1


@pytest.mark.parametrize(
    "option, message",
    [("--target=2", "target of 2"), ("--patience=1", "gained nothing")],
)
def test_it_prints_no_run_once_it_is_time_to_stop(suggest, option, message):
    with warnings.catch_warnings(action="default", category=UserWarning):
        assert message in suggest(TABLE, option)


@pytest.mark.parametrize(
    "table, options, message",
    [
        (
            TABLE.replace("BMI", "wood"),
            [],
            "line 3, column 'resin': 'wood' is not one of",
        ),
        (TABLE, ["--constraints", "mass <= 1"], "add that column to --intermediates"),
        (TABLE, ["--constraints", "a >= 2"], "No point was found"),
        (TABLE, ["--choices", "a=1,2"], "bounds twice"),
        (TABLE, ["--choices", "rezin=x,y"], "Cannot read the choices"),
    ],
    ids=range(5),
)
def test_mistakes_are_named(suggest, table, options, message):
    assert message in suggest(table, *options, status=2)


def test_the_first_candidate_counts_where_all_inputs_are_categorical(tmp_path, capsys):
    (runs := tmp_path / "runs.csv").touch()
    (pool := tmp_path / "pool.csv").write_text("resin\nepoxy\npeek\n")
    flags = ["--inputs=resin", "--intermediates=gap", "--objective=stress"]
    flags += ["--choices=resin=epoxy,peek,bmi", f"--candidates={pool}"]
    assert main(["suggest", str(runs), *flags]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert sorted(printed.resin) == ["epoxy", "peek"]
