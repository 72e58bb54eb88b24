"""Tables as solvers print them, and logs that are read block by block."""

import io

import numpy as np
import pytest

from botorch_nested.programs.outputs import Output
from botorch_nested.programs.reading import listings, streams, text

MOVES = "D I S P L A C E M E N T   V E C T O R"
FORCES = "F O R C E S   O F   C O N S T R A I N T"


def located(content, **options):
    reader = Output.of("gap", options).reader()
    for block in [*text.blocks(io.BytesIO(content.encode()), None), ""]:
        reader.feed(block)
    value, lines = reader.result()
    return np.asarray(value).tolist(), lines


def read(content, **options):
    return located(content, **options)[0]


@pytest.fixture(params=["whole", "in blocks"], autouse=True)
def block_size(request, monkeypatch):
    if request.param == "in blocks":
        for module in (text, streams):
            monkeypatch.setattr(module, "BLOCK", 100)
        monkeypatch.setattr(streams, "AHEAD", 250)
        monkeypatch.setattr(listings, "_BATCH", 3)


def page(title, rows, subcase=1):
    lines = [
        "1    WING     MAY   4, 2020  NASTRAN  PAGE    12",
        "     STATIC",
        "0",
        f"0{'SUBCASE':>70} {subcase}",
        f"{title:>60}",
        " ",
        "      POINT ID.   TYPE          T1             T2             T3",
        *(f"{n:14}      G      0.0            0.0           {v:13E}" for n, v in rows),
    ]
    return "\n".join(lines) + "\n"


FIRST = page(MOVES, [(1, 2.5), (2, -54.2)])
PAGES = FIRST + page(MOVES, [(3, 1), (1042, 0)])
END = "1    WING     MAY   4, 2020  NASTRAN  PAGE    14\n"
JOB = PAGES + page(FORCES, [(1, 900), (1042, 800)]) + END


@pytest.mark.parametrize("column", ["T3", 5])
@pytest.mark.parametrize("before", [None, "PAGE", FORCES])
def test_pages_are_joined_up_to_the_next_table(column, before):
    options = {"column": column, "after": MOVES, "before": before}
    assert read(JOB, **options) == [2.5, -54.2, 1, 0]
    assert located(JOB, take="absmax", **options) == (54.2, "line 9 of lines 8 to 18")


def test_the_last_subcase_counts_with_all_its_pages():
    second = page(MOVES, [(1, 5), (2, 6)], 2) + page(MOVES, [(3, 7)], 2)
    assert read(JOB + second, column="T3", after=MOVES) == [5, 6, 7]
    with pytest.raises(ValueError, match="several tables"):
        read(FIRST + page(MOVES, [(3, 7)], 2), column="T3", after=MOVES)


def test_pages_without_a_number_are_known_by_their_nodes():
    pages = [f"LISTING\nSTEP= 1\nNODE U\n{n} 0.{n}\n{n + 1} 9\n" for n in (1, 3, 1)]
    assert read("".join(pages[:2]), column="U", after="LIST") == [0.1, 9, 0.3, 9]
    assert read("".join(pages), column="U", after="LIST") == [0.1, 9]


def test_a_mistake_on_an_earlier_page_counts_but_not_one_in_an_earlier_table():
    damaged = JOB.replace("2.500000E+00", "************")
    with pytest.raises(ValueError, match="line 8.*too wide"):
        read(damaged, column="T3", after=MOVES)
    assert read(damaged + FIRST, column="T3", after=MOVES) == [2.5, -54.2]


def test_tables_that_share_a_header_are_shown():
    with pytest.raises(ValueError, match="line 8 under 'D I S.*; line 26 under 'F O R"):
        read(JOB, column="T3", take="max")
    assert read(JOB, column="T3", after=FORCES) == [900, 800]


def test_load_cases_are_joined_unless_one_is_named():
    cases = "Case 1\nnode u\n1 1.5\n2 2.5\n\nCase 2\nnode u\n1 3.5\n2 4.5"
    assert read(cases, column="u") == [1.5, 2.5, 3.5, 4.5]
    assert read(cases, column="u", after="Case 1") == [1.5, 2.5]
    assert read(cases, column="u", after="Case") == [3.5, 4.5]
    assert read(cases, column="u", row={"node": 2}, take="all") == [2.5, 4.5]
    with pytest.raises(ValueError, match="line 4 has 2.5, line 9 has 4.5"):
        read(cases, column="u", row={"node": 2})


@pytest.mark.parametrize(
    "table",
    [
        "t v p\n0 1 0\n5 2 0\nWARNING: step 50\n7 3 0",
        "t v p\n0 1 0\n5 2 0\n--> FOAM Warning :\n  From function f\n  in g.C\n7 3 0",
        "t v p\n1 1 0\n2 2 0\n reversed flow in 12 faces on outlet\n3 3 0",
        "t v p\nWARNING: a\nWARNING: b\nWARNING: c\n1 1 0\n2 2 0\n3 3 0",
        "t v p\n1 1 0\n2 2 0\n3 3 0\nMAXIMUM 3 0\nAT NODE 3 1\nRMS 2.2 0",
        "t v p\n1 1 0\n2 2 0\n3 3 0\nElapsed 12.5 s",
        "n u v\n1 0 1\n2 0 2\n3 0 3\nMAXIMUM ABSOLUTE VALUES\nNODE 1 3\nVALUE 0 3",
        "n u v w\n1 0 1 0\n2 0 2 0\n3 0 3 0\nMAXIMUM 0 3 0\nAT NODE 1 3 1",
        "t,v\n1,1\n2,2\n3,3\nMax,3\nTotal force,6",
        "case,v\nmin,1\nwarning,2\nmax,3",
        '"v-rfile"\n"Time Step" "v etc.."\n("Time Step" "v" "t")\n1 1 0\n2 2 0\n3 3 0',
        'VARIABLES = "x (m)", "v"\nZONE T="a"\n1 1\n2 2\n3 3',
        "# Time \t(u v w)\n1 \t(0 1 0)\n2 \t(0 2 0)\n3 \t(0 3 0)",
        "t     a     v\n1           1\n2   0.5     2\n3           3",
        "Table\nt v\n1 1\n2 2\n\fTable (continued)\nt v\n3 3",
        "t v\n1 1\n2 2\nJob 7, Page 2\n3 3",
    ],
)
def test_only_the_rows_are_read(table):
    assert read(table, column="v") == [1, 2, 3]


def test_the_components_of_vectors_are_columns():
    forces = "# Time forces\n1 \t((3e2 4e3 0) (1 2 3))\n2 \t((29 350 0) (4 5 -6))"
    assert read(forces, column=3) == [4000, 350]
    assert read(forces, column=7, against=1, at=[1.5]) == [-1.5]


@pytest.mark.parametrize(
    "table",
    ["t,a,v\n0,5,1\n1,5,\n2,,3\n3,5,", "t   a   v\n0   5   1\n1   5\n2       3\n3   5"],
)
def test_blanks_are_skipped_unless_that_would_shift_an_array(table):
    assert read(table, column="v", take="mean") == 2
    assert located(table, column="v", take="last") == (3, "line 4 of lines 2 to 4")
    assert read(table, column="v", against="t", at=[1]) == [2]
    with pytest.raises(ValueError, match="line 3.* is empty"):
        read(table, column="v")


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ("t,v\n0,1\n1,", "line 3 has 1 cell"),
        ("t   v   w\n0   1   2\n1   2", "line 3 has 2 cell"),
        ("t   v   w\n0   1   2\n    1   2", "line 3 has 2 cell"),
        ("t   v   w\nx   y\n0   1   2\n8   9\n1   1   2\n8   9", "line 4 has 2 cell"),
        ("v,t,note\nn/a,0,first\n2,1,second", "line 2.*'n/a' is not a number"),
        ("v,t,note\n1,0,first\nabout 0.5,1,last", "line 3.*is not a number"),
        ("t v\n0 1\n1 2\nMean stress at step 2\n0 3", "stops at line 4"),
        ("t v\n0 1\n1 2\nunloading\n0.5 3", "stops at line 4"),
        ("t v\n0 1\n1 2\nWARNING: cut\n2", "line 5 has 1 cell"),
    ],
)
def test_doubtful_rows_are_refused(table, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(table, column="v", take="last")


def test_the_abscissae_come_from_the_table_of_the_column():
    wide = "rc\nIndex t a\n0\t0\t0\t\n1\t2\t8\t\n\nrc\nIndex t b\n0\t0\t1\t\n1\t4\t3\t"
    assert read(wide, column="a", against="t", at=[1]) == [4]
    assert read(wide, column="b", against="t", at=[1]) == [1.5]


def test_rows_are_chosen_by_their_cells_or_from_the_end():
    options = {"column": "T3", "after": MOVES}
    assert located(JOB, row={"POINT ID.": 3}, **options) == (1, "line 17")
    assert read(JOB, row={"1": 2, "type": "g"}, **options) == -54.2
    assert read(JOB, last=3, **options) == [-54.2, 1, 0]
    assert read(JOB, last=2, take="mean", **options) == 0.5
    assert read("n v\n1 2\n2 3\nTotal 5", column="v", row={"n": "Total"}) == 5
    for more, complaint in [
        ({"row": {"POINT ID.": 7}}, "no number in a row with {'POINT ID.': 7}"),
        ({"row": {"node": 7}}, "has no 'node'"),
        ({"last": 5}, "4 values, but `last` is 5"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            read(JOB, **options, **more)


def test_a_long_log_gives_the_same_in_any_blocks():
    log = "".join(f"step {k}\nresult\n  {k}\ngap = {k % 7}\n" for k in range(200))
    assert located(log) == (3, "line 800")
    assert located(log, take="first") == (0, "line 4")
    assert read(log, take="sum") == sum(k % 7 for k in range(200))
    assert read(log, last=3) == [1, 2, 3]
    assert read(log, regex=r"result\s+(\S+)", take="all") == list(range(200))
    assert read(log, after="step 100\nresult", before="step 103", take="all") == [
        2,
        3,
        4,
    ]
    assert read(log + '{"gap":\n 2}\n' + log, json="gap") == 2
    table = "t v\n" + "".join(f"{k} {2 * k}\n" for k in range(200))
    assert read(table, column="v", against="t", at=[150.5, 3]) == [301, 6]
    assert read(table, column=2, take="mean") == 199


def test_no_more_is_kept_than_the_result_needs():
    series = streams.Series(Output.of("gap", {"take": "max"}))
    for start in range(0, 1000, 100):
        series.add(*[range(start, start + 100)] * 3)
    assert series.rows.shape[1] <= 4 and series.value()[0] == 999
