"""`suggest` and `run` read the same tables, and the same numbers in them."""

import io
import math
import re
import zipfile
from argparse import Namespace

import openpyxl
import pytest

from botorch_nested import Choice
from botorch_nested.cli.config.data import read_data, read_points
from botorch_nested.cli.suggestions import read_sheet
from botorch_nested.programs.reading.workbooks import read_sheets
from botorch_nested.study.space import Space

NAMES = ["a", "h", "y"]


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "runs"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def numbers(save):
    """The rows by line number, as `suggest` reads them."""

    def read(content, variables=None, names=NAMES, **flags):
        flags = Namespace(**dict.fromkeys(["sheet", "encoding", "decimal"]) | flags)
        _, table = read_sheet(
            save(content), names[:1], names[1:], variables or {}, flags
        )
        return {line: list(row.values()) for line, row in table.values.items()}

    return read


@pytest.fixture
def initial(save):
    """The rows, as `run` reads them for `initial`."""

    def read(content, variables=None, names=NAMES, **options):
        path, space = save(content), Space(variables or {names[0]: (0, 1)})
        table = {"file": path.name, **options}
        X, told = read_points(table, path.parent, space, names[1:])
        columns = space.named(X) | told
        return [[columns[name][row] for name in names] for row in range(len(X))]

    return read


@pytest.fixture
def measured(save):
    """A column, as `run` reads it for a misfit."""

    def read(content, column="y", **options):
        path = save(content)
        table = {"file": path.name, "column": column, **options}
        return read_data(table, path.parent).tolist()

    return read


@pytest.fixture(params=["suggest", "run"])
def rows(request, numbers, initial):
    if request.param == "run":
        return initial
    return lambda *given, **options: list(numbers(*given, **options).values())


def workbook(*rows, formatted=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for address in formatted:
        book.active[address].number_format = "0.0"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def edited(content, *replacements):
    """Return a workbook with its XML as another program would have written it."""
    with zipfile.ZipFile(io.BytesIO(content)) as source:
        parts = {name: source.read(name).decode() for name in source.namelist()}
    for pattern, replacement in replacements:
        (name,) = (name for name, text in parts.items() if re.search(pattern, text))
        parts[name] = re.sub(pattern, replacement, parts[name])
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as target:
        for name, text in parts.items():
            target.writestr(name, text)
    return buffer.getvalue()


def with_formula(result, settings, kind="n"):
    cell = f'<c r="C2" t="{kind}"><f>B2-2</f><v>{result}</v></c>'
    return edited(
        workbook(NAMES, [1, 2, 3]),
        (r'<c r="C2".*?</c>', cell),
        (r"<calcPr[^>]*>", f'<calcPr calcId="124519" {settings}/>'),
    )


@pytest.mark.parametrize(
    "result, settings, kind",
    [
        (0, 'fullCalcOnLoad="1"', "n"),
        (0, 'calcMode="manual" calcOnSave="0"', "n"),
        ("", 'fullCalcOnLoad="true"', "str"),
        ("", "", "n"),
    ],
)
def test_a_formula_that_was_never_calculated_is_refused(
    numbers, result, settings, kind
):
    with pytest.raises(ValueError, match="line 2, column 'y': '=B2-2' .* Recalculate"):
        numbers(with_formula(result, settings, kind))


@pytest.mark.parametrize(
    "result, settings, kind, value",
    [(0, "", "n", 0), (2.5, 'fullCalcOnLoad="1"', "n", 2.5), ("", "", "str", None)],
)
def test_a_calculated_formula_is_its_result(numbers, result, settings, kind, value):
    assert numbers(with_formula(result, settings, kind)) == {2: [1, 2, value]}


def test_a_formula_in_another_column_does_not_matter(numbers):
    assert numbers(workbook([*NAMES, "z"], [1, 2, 3, "=C2"])) == {2: [1, 2, 3]}


def test_formatted_cells_far_away_make_no_rows_or_columns():
    content = workbook(NAMES, [1, 2, 3], formatted=["XFD2", "XFD40000"])
    assert read_sheets(content, None) == {"Sheet": "a\th\ty\n1\t2\t3"}


def test_a_sheet_that_understates_its_size_is_read_whole(numbers):
    content = workbook(NAMES, [1, 2, 3, None, "a remark"], [], [4, 5])
    content = edited(content, (r'<dimension ref="[^"]*"', '<dimension ref="A1"'))
    assert numbers(content) == {2: [1, 2, 3], 4: [4, 5, None]}


@pytest.mark.parametrize(
    "units", ["mm,N,MPa", "[1],(m/s^2),%", "1/s,,kg m-3", "-,m²,10^3 N", "°C,mm2"]
)
def test_a_row_of_units_is_skipped(numbers, units):
    assert numbers(f"a,h,y\n{units}\n1,2,3\n") == {3: [1, 2, 3]}
    assert numbers(workbook(NAMES, units.split(","), [1, 2, 3])) == {3: [1, 2, 3]}


def test_joined_files_may_repeat_their_units(numbers):
    part = "a,h,y\nmm,N,MPa\n1,2,3\n"
    assert numbers(part * 2) == {3: [1, 2, 3], 6: [1, 2, 3]}


@pytest.mark.parametrize(
    "body", ["1 mm,2 N,3 MPa", "0.5,n/a,n/a", "ca. 1,ca. 2,", "1,2,3\nmm,N,MPa"]
)
def test_a_damaged_run_is_not_taken_for_units(numbers, body):
    with pytest.raises(ValueError, match="not a (plain )?number"):
        numbers(f"a,h,y\n{body}\n")


def test_full_width_digits_are_numbers_but_a_power_is_not(numbers):
    assert numbers("a,h,y\n１２．５,－２,３\n") == {2: [12.5, -2, 3]}
    with pytest.raises(ValueError, match="column 'a': '10²'"):
        numbers("a,h,y\n10²,2,3\n")


def test_a_code_fence_is_no_run(numbers):
    assert numbers("```csv\na,h,y\n1,2,3\n```\n") == {3: [1, 2, 3]}


@pytest.mark.parametrize(
    "text, value",
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1 234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,234,567", 1234567),
        ("0,125", 0.125),
        ("1.5D+03", 1500),
        ("1,5d3", 1500),
        ("2.Q0", 2),
        ("0.12E 03", 120),
        ("0.25-100", 0.25e-100),
        ("\u22122.5", -2.5),
        ("１２．５", 12.5),
        ("'7", 7),
    ],
)
def test_every_reader_takes_every_notation(rows, measured, text, value):
    table = f"a;h;y\n1;2;{text}\n"
    assert rows(table) == [[1, 2, value]] and measured(table) == [value]


@pytest.mark.parametrize(
    "text, message",
    [
        ("1,250", "could be 1250 or 1.25. Set the option decimal"),
        ("12,34.5", "not a plain number"),
        ("4.7k", "not a plain number"),
        ("1.5\n1;2;2,5", "line 3.*Other cells have that mark"),
    ],
)
def test_every_reader_refuses_what_is_ambiguous(rows, measured, text, message):
    for read in (rows, measured):
        with pytest.raises(ValueError, match=message):
            read(f"a;h;y\n1;2;{text}\n")


@pytest.mark.parametrize("decimal, value", [(".", 1250), (",", 1.25)])
def test_the_decimal_option_settles_it(rows, measured, decimal, value):
    table = 'a,h,y\n1,2,"1,250"\n'
    assert rows(table, decimal=decimal) == [[1, 2, value]]
    assert measured(table, decimal=decimal) == [value]


def test_blank_measurements_keep_their_places(measured):
    rows = ("x", "y"), (0, None), (1, 2), (2, "NaN"), (3, 4), (4, None)
    for table in ("x,y\n0,\n1,2\n2,NaN\n3,4\n4,\n", workbook(*rows)):
        assert str(measured(table)) == "[nan, 2.0, nan, 4.0, nan]"
    assert str(measured("x,y\n0,1\n1,\n")) == "[1.0, nan]"
    with pytest.raises(ValueError, match="every value is blank"):
        measured("x,y\n0,\n1,\n")


def test_measurements_may_be_some_of_the_rows(measured):
    table = "test,y\nA,1\nB,2\nA,3\nB,4"
    assert measured(table, row={"test": "A"}) == [1, 3]
    assert measured(table, last=2) == [3, 4]


def test_a_workbooks_numbers_say_nothing_of_the_mark_in_its_text(rows, measured):
    mixed = workbook(NAMES, [1, 2, 1.125], [1, 2, "2,5"])
    assert [row[2] for row in rows(mixed)] == measured(mixed) == [1.125, 2.5]
    for read in (rows, measured):
        with pytest.raises(ValueError, match="could be 1250 or 1.25"):
            read(workbook(NAMES, [1, 2, 1.5], [1, 2, "1,250"]))


@pytest.mark.parametrize(
    "table",
    [
        "a h y\n1 2 3",
        "# a h y\n# step 2\n1 2 3",
        "#\ta\th\ty\n1\t2\t3",
        "#\ta\th\ty\n7\t1\t2\t3",
        "Runs of a h y\n# a,h,y\na,h,y\n1,2,3",
        "a,h,y\n# a remark, or two\n-----\n1,2,3\nA,H,Y",
        "a,h,y\nmm,N,MPa\n1,2,3",
        "a,h,y,note\n1,2,3",
        "a,h,A,y\n1,2,9,3",
        "| a | h | y |\n|---|---|---|\n| 1 | 2 | 3 |",
        "| a | h | y | z |\n1 | 2 | 3 | 4",
        "|a|h|y|z\n0|1|2|3|",
        'a,h,y,"two\nlines"\n1,2,3,"and\n\nmore"',
        "a  h  y  top speed\n1 2.0E+00+3.0E+00 4",
        "title\n" * 200 + "a,h,y\n1,2,3",
    ],
    ids=range(15),
)
def test_both_commands_take_every_layout(rows, table):
    assert rows(table) == [[1, 2, 3]]


def test_a_short_row_between_blanks_is_refused(rows):
    with pytest.raises(ValueError, match="line 2 has 3 cell"):
        rows("a h y z\n1 2 3")


def test_one_column_may_have_decimal_commas(rows):
    assert rows("a\n0,5\n0,25\n", names=["a"]) == [[0.5], [0.25]]


def test_a_failed_run_needs_no_other_result(rows):
    ((a, _, y),) = rows("a,h,y\n1,,FAILED")
    assert a == 1 and math.isnan(y)


def test_only_suggest_has_pending_rows(numbers, initial):
    assert numbers("a,h,y\n1,2,") == {2: [1, 2, None]}
    with pytest.raises(ValueError, match="line 2 has no 'y'"):
        initial("a,h,y\n1,2,")


@pytest.mark.parametrize(
    "table, y, message",
    [
        ("a;h;y\n1;2;1.250", 1.25, "could be 1.25 or 1250"),
        ("a,h,y\n1,2,1.5-3", 1.5e-3, "could be a range"),
        ("a,h,y\n#4,5,6\n1,2,3", 3, "'#4' is not a number"),
    ],
)
def test_what_a_program_writes_may_be_ambiguous_in_a_spreadsheet(
    numbers, initial, table, y, message
):
    assert initial(table) == [[1, 2, y]]
    with pytest.raises(ValueError, match=message):
        numbers(table)


def test_a_point_named_mean_is_read_by_run_with_a_warning(initial):
    with pytest.warns(UserWarning, match="line 2 looks like a summary"):
        assert initial("name,a,h,y\nmean,1,2,3") == [[1, 2, 3]]


def test_a_spreadsheets_row_may_begin_with_a_hash(numbers):
    assert numbers("run,a,h,y\n#1,1,2,3") == {2: [1, 2, 3]}


@pytest.mark.parametrize(
    "categories, content",
    [
        (["epoxy", "carbon fibre"], "a\n'Epoxy\ncarbon_fibre"),
        (["epoxy", "mean"], "a\n[-]\nepoxy\nmean"),
        (["+", "-"], "a\n+\n-"),
        (["t", "T"], "a\nt\nT"),
        (["7075", "1.5"], workbook(["a"], [7075], [1.5])),
        (["сталь", "медь"], "a\nсталь\nмедь".encode("cp1251")),
    ],
    ids=range(6),
)
def test_categories_are_read_from_the_first_row_on(rows, categories, content):
    found = rows(content, {"a": Choice(categories)}, ["a"])
    assert found == [[category] for category in categories]


def test_a_misspelt_category_is_not_taken_for_a_unit(rows):
    with pytest.raises(ValueError, match="line 2, column 'a': 'epoxi' is not one of"):
        rows("a\nepoxi\npeek", {"a": Choice(["epoxy", "peek"])}, ["a"])


def test_the_names_settle_the_code_page_and_the_sheet(rows, measured):
    content = "a,h,сила\n1,2,3".encode("cp1251")
    assert rows(content, names=["a", "h", "сила"]) == [[1, 2, 3]]
    assert measured(content, "сила") == [3]
    book = openpyxl.load_workbook(io.BytesIO(workbook(NAMES, [1, 2, 3])))
    book.create_sheet("notes", 0).append(["none"])
    book.save(buffer := io.BytesIO())
    assert rows(buffer.getvalue()) == [[1, 2, 3]] and measured(buffer.getvalue()) == [3]
    with pytest.raises(ValueError, match="Choose one with the option sheet"):
        measured(buffer.getvalue(), 1)
