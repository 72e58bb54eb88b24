import io
import re
import zipfile

import openpyxl
import pytest

from botorch_nested.cli.cells import read_numbers
from botorch_nested.cli.sheets import read_table
from botorch_nested.cli.workbooks import read_sheets

NAMES = ["a", "h", "y"]


@pytest.fixture
def numbers(tmp_path):
    def read(content):
        path = tmp_path / "runs"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_numbers(read_table(path, NAMES), NAMES, None)

    return read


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
    with pytest.raises(ValueError, match="Line 2 .* '=B2-2' under 'y'.* Recalculate"):
        numbers(with_formula(result, settings, kind))


@pytest.mark.parametrize(
    "result, settings, kind, value",
    [(0, "", "n", 0), (2.5, 'fullCalcOnLoad="1"', "n", 2.5), ("", "", "str", None)],
)
def test_a_calculated_formula_is_its_result(numbers, result, settings, kind, value):
    assert numbers(with_formula(result, settings, kind)) == {2: [1, 2, value]}


def test_a_formula_in_another_column_does_not_matter(numbers):
    assert numbers(workbook([*NAMES, "z"], [1, 2, 3, "=C2"])) == {2: [1, 2, 3]}


def test_formatted_cells_far_away_make_no_rows_or_columns(tmp_path):
    content = workbook(NAMES, [1, 2, 3], formatted=["XFD2", "XFD40000"])
    sheets = read_sheets(tmp_path / "runs.xlsx", content, None)
    assert sheets == {"Sheet": [(1, NAMES), (2, [1, 2, 3])]}


def test_a_sheet_that_understates_its_size_is_read_whole(numbers):
    content = workbook(NAMES, [1, 2, 3, None, "a remark"], [], [4, 5])
    content = edited(content, (r'<dimension ref="[^"]*"', '<dimension ref="A1"'))
    assert numbers(content) == {2: [1, 2, 3], 4: [4, 5, None]}


@pytest.mark.parametrize(
    "units", ["mm,N,MPa", "[1],(m/s^2),%", "1/s,,kg m-3", "-,m²,10^3 N", "°C,mm2"]
)
def test_a_row_of_units_is_passed_over(numbers, units):
    assert numbers(f"a,h,y\n{units}\n1,2,3\n") == {3: [1, 2, 3]}
    assert numbers(workbook(NAMES, units.split(","), [1, 2, 3])) == {3: [1, 2, 3]}


def test_joined_files_may_repeat_their_units(numbers):
    part = "a,h,y\nmm,N,MPa\n1,2,3\n"
    assert numbers(part * 2) == {3: [1, 2, 3], 6: [1, 2, 3]}


@pytest.mark.parametrize(
    "rows", ["1 mm,2 N,3 MPa", "0.5,n/a,n/a", "ca. 1,ca. 2,", "1,2,3\nmm,N,MPa"]
)
def test_a_damaged_run_does_not_pass_for_units(numbers, rows):
    with pytest.raises(ValueError, match="not a number"):
        numbers(f"a,h,y\n{rows}\n")


def test_full_width_digits_are_numbers_but_a_power_is_not(numbers):
    assert numbers("a,h,y\n１２．５,－２,３\n") == {2: [12.5, -2, 3]}
    with pytest.raises(ValueError, match="'10²' under 'a'"):
        numbers("a,h,y\n10²,2,3\n")


def test_a_code_fence_is_no_run(numbers):
    assert numbers("```csv\na,h,y\n1,2,3\n```\n") == {3: [1, 2, 3]}
