import io
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import points, simulate

from botorch_nested import NestedOptimizer
from botorch_nested.cli import main

NAMES = ["Größe", "load case", "gap", "h1", "h2", "stress"]
ROLES = [
    "--inputs",
    *NAMES[:2],
    "--outer-inputs",
    "gap",
    "--intermediates",
    "h1",
    "h2",
    "--objective",
    "stress",
]
BOUNDS = ["--bounds", *(f"{name}=0:1" for name in NAMES[:3]), "--n-init", "8"]
X = points(12).numpy().round(4)
TABLE = pd.DataFrame(np.column_stack([X, *simulate(X)]).round(6), columns=NAMES)
CLEAN = TABLE.to_csv(index=False)


@pytest.fixture
def suggest(tmp_path, capsys):
    def call(content, *options, status=0):
        path = tmp_path / "runs.csv"
        path.write_bytes(
            content := content.encode() if isinstance(content, str) else content
        )
        assert main(["suggest", str(path), *ROLES, *(options or BOUNDS)]) == status
        assert path.read_bytes() == content
        output = capsys.readouterr()
        return (
            output.err
            if status
            else pd.read_csv(io.StringIO(output.out), dtype={"name": str})
        )

    return call


def workbook(*sheets, **options):
    with pd.ExcelWriter(buffer := io.BytesIO()) as writer:
        for number, sheet in enumerate(sheets):
            sheet.to_excel(writer, sheet_name=f"s{number}", index=False, **options)
    return buffer.getvalue()


def test_it_prints_what_the_loop_asks_with_an_interval(suggest):
    optimizer = NestedOptimizer([(0, 1)] * 3, [0, 1], n_init=8)
    optimizer.tell(X, TABLE[["h1", "h2"]], TABLE["stress"])
    printed = suggest(CLEAN, *BOUNDS, "-q", "2")
    np.testing.assert_allclose(printed[NAMES[:3]], optimizer.ask(2), atol=1e-12)
    assert (printed.stress_low95 < printed.stress_predicted).all()
    assert (printed.stress_predicted < printed.stress_high95).all()


SAVED_AS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "semicolons": "sep=;\n" + TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted commas": TABLE.to_csv(index=False, decimal=","),
    "title and blanks": "Runs, March\n\n" + CLEAN.replace("\n", "\n,,,,,\n\n"),
    "header style": CLEAN.replace("load case", " Load_Case ").replace(
        "stress", "STRESS"
    ),
    "other columns": TABLE.assign(note='a "b", c').iloc[:, ::-1].to_csv(),
    "stray byte": b"Run \x92 list\n" + CLEAN.encode(),
    "xlsx": workbook(pd.DataFrame({"notes": [1]}), TABLE, startrow=2, startcol=1),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_clean_result(suggest, form):
    pd.testing.assert_frame_equal(suggest(SAVED_AS[form]), suggest(CLEAN))


@pytest.mark.parametrize("content", ["", ",".join(NAMES)])
def test_no_runs_give_the_design(suggest, content):
    design = suggest(content)
    assert sorted((8 * design["gap"]).astype(int)) == list(range(8))
    assert design["stress_predicted"].isna().all()


@pytest.mark.parametrize("results", [",,", "1.2,0.1,", ",,failed", "1.2,0.1,FAILED"])
def test_pending_and_failed_rows_are_not_suggested_again(suggest, results):
    first = suggest(CLEAN).iloc[0, :3]
    second = suggest(CLEAN + ",".join(map(str, first)) + f",{results}\n").iloc[0, :3]
    assert (first - second).abs().max() > 1e-3


def test_candidates_keep_their_names_as_text(suggest, tmp_path):
    pool = pd.DataFrame([*X[:2], *points(3, seed=1).numpy()], columns=NAMES[:3])
    pool.assign(name=["a", "b", "=1+1", "007", "plain"]).to_csv(
        tmp_path / "pool.csv", index=False
    )
    options = ["--candidates", str(tmp_path / "pool.csv"), "--n-init", "5"]
    assert set(suggest(CLEAN, *options, "-q", "3")["name"]) == {
        "'=1+1",
        "'007",
        "plain",
    }
    error = suggest(CLEAN, *options, "-q", "4", status=2)
    assert "candidate" in error.replace(str(tmp_path), "")


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN.replace("h2", "h3"), "no column 'h2'"),
        (
            CLEAN + "0.1,0.2,0.3,1,2,about 3\n",
            "line 14, column 'stress': 'about 3' .*failed",
        ),
        (CLEAN + "0.1,,0.3,1,2,3\n", "line 14 has no value under 'load case'"),
        (CLEAN + "0.1,0.2,0.3,1,,3\n", "Line 14 .* objective but no 'h2'"),
        (CLEAN + "0,1,0,2,0,3,1,2,3\n", "line 14 has 9 cell"),
        (CLEAN + '0.1,0.2,0.3,1,2,"3\n0.2,0.2,0.3,1,2,3\n', "never closed"),
        (
            ";".join(NAMES) + "\n0;1;1;1,250;2;3\n",
            "could be 1250 or 1.25. Set .*--decimal",
        ),
        (TABLE.assign(x=1).to_csv().replace(",x", ",gap"), "two columns named 'gap'"),
        (TABLE.rename({11: "Total"}).to_csv(), "line 13 .* summary"),
        (workbook(TABLE, TABLE), "Choose one .*--sheet"),
        (workbook(TABLE.assign(stress="=A1")), "column 'stress': '=A1' is a formula"),
        (b"PK\x03\x04 broken", "xlsx data is damaged"),
        (bytes(range(256)), "no column"),
    ],
    ids=range(13),
)
def test_a_mistake_gets_a_message(suggest, content, message):
    assert pd.Series(suggest(content, status=2)).str.contains(message).all()


def test_a_missing_file_and_an_unknown_encoding_get_a_message(suggest, capsys):
    assert "'latin-99' is unknown" in suggest(CLEAN, "--encoding=latin-99", status=2)
    assert main(["suggest", "no-such.csv", *ROLES, *BOUNDS]) == 2
    assert "give an empty file" in capsys.readouterr().err


def test_a_workbooks_other_columns_are_printed_as_it_shows_them(suggest, tmp_path):
    pool = TABLE[NAMES[:3]][:1].assign(name="two\nlines", price=-1.25, code="-1D3")
    (tmp_path / "pool.xlsx").write_bytes(workbook(pool))
    printed = suggest("", *BOUNDS, "--candidates", str(tmp_path / "pool.xlsx"))
    assert printed[["name", "price", "code"]].values.tolist() == [
        ["two\nlines", -1.25, "'-1D3"]
    ]


def test_bad_bounds_get_a_message(suggest):
    assert "'Größe' has no bounds" in suggest(CLEAN, "--bounds", "gap=0:1", status=2)
    assert "COLUMN=LOW:HIGH" in suggest(CLEAN, "--bounds", "gap=0-1", status=2)


def test_a_repeated_option_adds_to_the_first(suggest):
    split = [*BOUNDS[:2], "--bounds", *BOUNDS[2:]]
    pd.testing.assert_frame_equal(suggest("", *split), suggest(""))
    assert "bounds twice" in suggest("", *BOUNDS, "--bounds", "gap=0:2", status=2)


def test_the_design_has_the_loops_own_size(suggest):
    optimizer = NestedOptimizer([(0, 1)] * 3, [0, 1])
    design = suggest("", *BOUNDS[:4])[NAMES[:3]]
    np.testing.assert_allclose(design, optimizer.ask(len(design)), atol=1e-12)
    optimizer.ask()
    is_design = [run.origin == "design" for run in optimizer.runs]
    assert is_design == [True] * len(design) + [False]


def test_a_table_of_failures_gets_a_note_and_a_new_run(tmp_path, capsys):
    path = tmp_path / "runs.csv"
    TABLE.assign(stress="failed").to_csv(path, index=False)
    with warnings.catch_warnings(action="default", category=UserWarning):
        assert main(["suggest", str(path), *ROLES, *BOUNDS]) == 0
    output = capsys.readouterr()
    assert output.err.startswith("note: All 12 runs so far have failed")
    assert len(output.out.splitlines()) == 2


def test_the_demo_prints_both_results(capsys):
    assert main(["demo", "--study", "smooth1d", "--steps", "4"]) == 0
    ours, plain = (
        float(line[18:].split()[1])
        for line in capsys.readouterr().out.splitlines()[-2:]
    )
    assert ours < 1e-6 and ours < plain
