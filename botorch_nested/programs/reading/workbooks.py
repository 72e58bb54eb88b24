"""Turns the sheets of an xlsx file into tab-separated text, a line for each row."""

from __future__ import annotations

import csv
import io
import warnings
import zipfile
from typing import Any
from xml.etree import ElementTree

import openpyxl

from botorch_nested.programs.reading.cells import trimmed
from botorch_nested.programs.reading.numbers import STORED_POINT

# Stands for a line break within a cell, so that lines keep the numbers of their rows.
_CELL_BREAK = "\u2028"
_YES, _NO = ("1", "true"), ("0", "false")


def read_sheets(content: bytes, only: str | None) -> dict[str, str]:
    """Return the text of each sheet by name.

    A formula that was never calculated is given as its text, so that it is taken
    neither for a number nor for an empty, pending cell.

    Args:
        content: The file.
        only: The one sheet to read. It is ignored if the file has just one.
    """
    try:
        # openpyxl warns of every feature that it would lose in saving the file.
        with warnings.catch_warnings(action="ignore"):
            # Read in full, a sheet has an object for every cell up to its last.
            values, formulas = (
                openpyxl.load_workbook(
                    io.BytesIO(content), read_only=True, data_only=flag
                )
                for flag in (True, False)
            )
            names: list[str] = [sheet.title for sheet in values.worksheets]
            awaits_calculation = _awaits_calculation(content)
            sheets = {
                name: _text(values[name], formulas[name], awaits_calculation)
                for name in names
                if name == only or only not in names
            }
    except Exception as error:  # A damaged archive fails in many ways.
        raise ValueError(f"the xlsx data is damaged ({error}). Save it again") from None
    if only is not None and only not in names and len(names) > 1:
        raise ValueError(f"there is no sheet {only!r}. Use one of {names}")
    return sheets


def original_text(cell: str) -> str:
    """Return a cell of `read_sheets` as the workbook shows it."""
    return cell.replace(STORED_POINT, ".").replace(_CELL_BREAK, "\n")


def _awaits_calculation(content: bytes) -> bool:
    """Whether the file says that its writer left the formulas to the next reader.

    openpyxl cannot tell, since it reports this of every file that does not deny it.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        books = [ElementTree.fromstring(archive.read(part)) for part in parts]
    return any(
        settings.get("fullCalcOnLoad") in _YES
        or settings.get("calcOnSave") in _NO
        or settings.get("calcCompleted") in _NO
        for book in books
        for settings in book.findall("{*}calcPr")
    )


def _text(values: Any, formulas: Any, awaits_calculation: bool) -> str:
    # The size that a sheet states may be far too large, or too small.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows = []
    for pair in zip(values.rows, formulas.rows, strict=True):
        cells = [
            _cell_text(_content(cell, source, awaits_calculation))
            for cell, source in zip(*pair, strict=True)
        ]
        rows.append(trimmed(cells))
    width, text = max(map(len, rows), default=0), io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row and row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().rstrip("\n")


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", STORED_POINT)
    text = "" if value is None else str(value).strip("\ufeff\u200b").strip()
    return _CELL_BREAK.join(text.splitlines())


def _content(cell: Any, source: Any, awaits_calculation: bool) -> Any:
    if source.data_type != "f":
        return cell.value
    has_no_result = cell.value is None and cell.data_type == "n"
    # Writers that cannot calculate store 0, or no text, in the result's place.
    has_placeholder = awaits_calculation and cell.value in (0, None)
    if has_no_result or has_placeholder:
        return source.value if isinstance(source.value, str) else "={an array formula}"
    return cell.value
