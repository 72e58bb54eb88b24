"""Reads the cells of an xlsx file, and tells results from uncalculated formulas."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from botorch_nested.extras import require

Rows = list[tuple[int, list[Any]]]

_YES, _NO = ("1", "true"), ("0", "false")


def read_sheets(path: Path, content: bytes, only: str | None) -> dict[str, Rows]:
    """Return the numbered rows that hold something, of one sheet or of all.

    A formula that was never calculated is given as its text, so that it passes
    neither for a number nor for an empty, pending cell.
    """
    openpyxl = require("openpyxl", "tables")
    try:
        # openpyxl remarks on every feature that it would lose in saving the file.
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
                name: list(_rows(values[name], formulas[name], awaits_calculation))
                for name in names
                if name == only or only not in names
            }
    except Exception as error:  # A damaged archive fails in many ways.
        raise ValueError(
            f"{path} is no readable xlsx file ({error}). Save it again."
        ) from None
    if only is not None and only not in names and len(names) > 1:
        raise ValueError(f"{path} has no sheet {only!r}. Use one of {names}.")
    return sheets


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


def _rows(
    values: Any, formulas: Any, awaits_calculation: bool
) -> Iterator[tuple[int, list[Any]]]:
    # The size that a sheet states may be far too large, or too small.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for line, pair in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        cells = [
            _content(cell, source, awaits_calculation)
            for cell, source in zip(*pair, strict=True)
        ]
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            yield line, cells


def _content(cell: Any, source: Any, awaits_calculation: bool) -> Any:
    if source.data_type != "f":
        return cell.value
    has_no_result = cell.value is None and cell.data_type == "n"
    # Writers that cannot calculate store 0, or no text, in the result's place.
    has_placeholder = awaits_calculation and cell.value in (0, None)
    if has_no_result or has_placeholder:
        return source.value if isinstance(source.value, str) else "={an array formula}"
    return cell.value
