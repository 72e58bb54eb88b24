"""Outputs are read as solvers write them, or refused with the line and the fix."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_nested.programs.outputs import Output, parse_outputs
from botorch_nested.programs.reading.numbers import parse_number
from botorch_nested.programs.reading.text import decoded, tail

reals = st.floats(-1e99, 1e99)


def read(text, **options):
    return np.asarray(Output.of("gap", options).read(text)).tolist()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("gap = 1.2D-03", 1.2e-3),
        ("gap=-.5d+2", -50),
        (" gap   =  0.1234-100", 0.1234e-100),
        ("gap = 1.5+3", 1500),
        ("gap = 2.Q0", 2),
        ("gap = 0.12E 03", 120),
        ("gap = \u22123 mm", -3),
        ("gap = 1.2 +/- 0.1", 1.2),
        ("gap = 1.25.", 1.25),
        ("Mach = 0.0   gap =  3.000 e 6   Ncrit = 9.0", 3e6),
        ("gap = 0.3 E = 200", 0.3),
        ("   gap = -22.61 Ry\n!  gap = -22.6125 Ry", -22.6125),
        ("gap = ****\ngap = 2\nmax gap = 3\nthe_gap = 4\n2gap = 5\ngap == 6", 2),
        ("step = 3, gap = 0.5, mass = 7", 0.5),
        ("step=3 gap=0.5 mass=7", 0.5),
        ("gap = 1.0e0 at= 2e-3", 1),
        ("gap = 1 2.5 -3", [1, 2.5, -3]),
        ("gap = 1.0,2.0", [1, 2]),
        ("gap = [1,2,\n 3]", [1, 2, 3]),
        ("gap = 2*0.5, 1.0E+00-2.0E+00", [0.5, 0.5, 1, -2]),
        (" gap = 1.0 2.0\n   3.0\n done", [1, 2, 3]),
        ("gap = 1.0\n   3.0", 1),
    ],
)
def test_printed_lines(text, value):
    assert read(text) == value


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("\ngap = 1,5", 'line 2.*If its mark is ",", set the option decimal'),
        ("gap = 1,234.5", "not a plain number"),
        ("gap = 1 234.5", "one number or several"),
        ("gap = 4.7k", "not a plain number"),
        ("gap = 1.2 E-03", "not a plain number"),
        ("gap = 1.2 x 10^3", "not a plain number"),
        ("gap = 1.0 ******", "too wide"),
        ("gap =", "empty"),
        ("gap = [1. 2. ... 9.]", "shortened"),
        ("gap = [1, 2", "never closed"),
        ("Max GAP = 3", "nearest is 'Max GAP = 3'"),
    ],
)
def test_ambiguous_lines_are_refused(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(text)


@given(reals, st.sampled_from("EeDdQ"))
def test_any_number_comes_back_from_fortran(value, letter):
    assert parse_number(f"{value:.17E}".replace("E", letter)) == value
    assert parse_number(f"{value:.17E}".replace("E", "")) == value
    assert read(f"gap = {value!r}".replace(".", ","), decimal=",") == value


def test_labels_sections_and_reductions():
    text = "Max  gap = 1\nstep 2\nMax gap = -7\nMax gap = 3\nend\nMax gap = 4"
    taken = {"first": 1, "last": 4, "all": [1, -7, 3, 4], "absmax": 7, "mean": 0.25}
    assert {take: read(text, label="Max gap", take=take) for take in taken} == taken
    assert read(text, label="Max gap", after="step", before="end", take="sum") == -4


def test_a_regex_takes_whole_numbers_only():
    text = "GAP IS 1.0\nGAP IS -1.25D-03 MM"
    assert read(text, regex=r"^GAP IS (\S+)") == -1.25e-3
    for pattern in (r"IS (-?[\d.]+)", r"([\d.]+D-\d+) MM"):
        with pytest.raises(ValueError, match="only part of the number"):
            read(text, regex=pattern)
    with pytest.raises(ValueError, match="only part of the number"):
        read("Re = 3.000 e 6", regex=r"Re = (\S+)")


def test_json():
    text = '{"gap": 1.5D-1, "a": {"b": [{"c": "2D1"}]}, "x.y": [[1, 2], [3, 4]]}'
    assert read(text, file="out.JSON") == 0.15
    assert read(text, json="a.b[0].c") == 20
    assert read(text, json="x.y") == [[1, 2], [3, 4]]
    assert read(text, json="x.y", take="max") == 4
    assert read('[1/2] start\n{"gap": 1}\n{"gap":\n 2}\nbye', json="gap") == 2
    for bad, complaint in [
        ('{"gaps": 1}', "Did you mean 'gaps'"),
        ('{"gap": null}', "holds null"),
        ('{"gap": true}', "holds true"),
        ('{"gap": [[1], [1, 2]]}', "differ in length"),
        ('{"steps": [\n{"gap": 1}\n', "not valid JSON"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            read(bad, json="gap")


@given(
    st.lists(st.tuples(reals, reals), min_size=1, max_size=5),
    st.sampled_from([",", ", ", ";", "\t", " ", "   ", " | "]),
    st.sampled_from(["", "# "]),
)
def test_any_table_comes_back(rows, gap, mark):
    lines = ["A title", f"{mark}t{gap}Force", f"s{gap}N", "-----"]
    text = "\n".join([*lines, *(f"{t!r}{gap}{f!r}" for t, f in rows), "", "the end"])
    forces = [force for _, force in rows]
    assert read(text, column="force") == read(text, column=2) == forces
    assert read(json.dumps({"gap": forces}), json="gap") == forces


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Index  t   v\n---\n0\t0.\t1.5\t\n\x0cIndex  t   v\n1\t1.\t-2\t", {}),
        ("time (s)   v   top speed\n 0.0E+00 1.5E+00 3\n 1.0E+00-2.0E+00 4", {}),
        ('"t";"v"\n0;1,5\n1;-2\nTotal;-0,5', {"decimal": ","}),
        ("t;v\n0;1,5\n1;-2", {}),
        ('t,v\n0,"1,500"\n1,-2', {"decimal": ","}),
        ("t,v\n0,1.5\n1,-2\n100 200", {}),
        ("name,v,note\nfirst one,1.5,\nsecond,-2,odd", {}),
        ("v\nt v\n0 9\nstep 2\nt v\n0 1.5\n1 -2", {"after": "step"}),
        ("t v\n0 1.5\n1 -2\nother\n5 6", {"before": "other"}),
        ("t v\n0 1.5\n1 -2\nother\n5 6 7", {}),
    ],
)
def test_tables_among_other_text(text, options):
    assert read(text, column="v", **options) == [1.5, -2]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("t v\n0 1\n1", "line 3 has 1 cell"),
        ("t,v\n0,1\n1,\n2,3", "line 3, column 'v': '' is empty"),
        ("t,v\n0,1\n1,n/a", "line 3, column 'v': 'n/a' is not a number"),
        ("t v\n0 1\n1 *****", "too wide"),
        ("t v\n0 1\nreactions\n1 2", "stops at line 3"),
        ("t;v\n0;1,500", "could be 1500 or 1.5. Set the option decimal"),
        ("t;v\n0;1.5\n1;2,5", "line 3.*Other cells have that mark"),
        ("t,v\n0,1\n1,failed", "'failed' is not a number"),
        ("name,t,v\nfirst,0,(0.25)\nsecond,1,2", "line 2, .* is not a number"),
        ("t,v\n0,1,5", "3 cell"),
        ("v,v\n0,1", "two columns named"),
        ("t,u\n0,1", "stand under 't,u'"),
    ],
)
def test_a_curve_never_loses_points_unnoticed(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(text, column="v")


def test_a_row_whose_numbers_all_group_thousands_is_not_lost():
    text = "t;v\n1 000;1 234,5\n1;2\n2 000;2 000"
    assert read(text, column="v") == read(text, column=2) == [1234.5, 2, 2000]


def test_decimal_commas_are_not_taken_for_delimiters_around_a_grouped_number():
    with pytest.raises(ValueError, match="'5 100' is not one number"):
        read("0,5 100,5", column=2)
    assert read("0,5 100,5", column=2, decimal=",") == [100.5]
    assert read("0,5 100,5 200,5", column=1) == [0.5]


def test_a_curve_is_put_on_a_fixed_grid():
    text = "t v\n0 0\n0.3 3\n1 10"
    assert read(text, column="v", against="t", at=[0.5, 1]) == pytest.approx([5, 10])
    with pytest.raises(ValueError, match="stopped early"):
        read(text, column="v", against="t", at=[2])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_colours(encoding):
    content = "Höhe = \x1b[1m2.5\x1b[0m °C\r\nend\r\n".encode(encoding)
    assert read(decoded(content), label="Höhe") == 2.5


def test_the_end_of_a_long_log(tmp_path):
    (log := tmp_path / "log").write_text("".join(f"{k}\n\n" for k in range(9999)))
    assert tail(log).split() == [str(k) for k in range(9991, 9999)]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"colum": 1}, "outputs.gap.colum: .*Did you mean 'column'"),
        ({"column": 0}, "column: .*from 1"),
        ({"regex": "("}, "regex: it is not valid"),
        ({"regex": "(a)(b)"}, "2 groups"),
        ({"regex": "a", "json": "b"}, "clashes"),
        ({"file": "../out.txt"}, "inside the run's folder"),
        ({"file": "/tmp/out.txt"}, "inside the run's folder"),
        ({"take": "maximum"}, "take: no such choice"),
        ({"column": 1, "at": [1]}, "against: it is missing"),
        ({"column": 1, "against": 2, "at": ["1"]}, "at: .*numbers"),
        ({"column": 1, "row": 1042}, "row: .*node = 1042"),
        ({"row": {"node": 1}}, "row: .*a column"),
        ({"column": 1, "last": 0}, "last: "),
        ({"encoding": "latin-99"}, "encoding"),
        ("out.txt", "not a table of options"),
    ],
)
def test_invalid_options_are_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse_outputs({"gap": options})
