"""Writes tables in which a spreadsheet takes text for text."""

from __future__ import annotations

import io
import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from botorch_nested.programs.reading.numbers import parse_cell

_MOST_COLUMNS = 16_384
_CSV: dict[str, Any] = {"index": False, "lineterminator": "\n"}


def write_table(table: pd.DataFrame, path: Path | None, force: bool) -> None:
    """Write a table to a CSV or xlsx file, or else print it as CSV.

    Args:
        table: The table, without its index.
        path: The file, if any.
        force: Whether it may exist already.
    """
    if path is None:
        print_table(table)
    elif (path := path.expanduser()).exists() and not force:
        raise FileExistsError(f"{path} exists. Name another file, or add --force.")
    elif path.suffix.lower() == ".xlsx":
        _write_workbook(table, path)
    elif path.suffix.lower() == ".csv":
        # Without a byte-order mark, Excel takes a file for a legacy code page.
        _escaped_table(table).to_csv(path, encoding="utf-8-sig", **_CSV)
    else:
        raise ValueError(f"{path} has to end in .csv or .xlsx.")


def print_table(table: pd.DataFrame, float_format: str | None = None) -> None:
    """Print a table as CSV in UTF-8, by default with all its digits."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    _escaped_table(table).to_csv(sys.stdout, float_format=float_format, **_CSV)


def _escaped_table(table: pd.DataFrame) -> pd.DataFrame:
    return table.map(escaped).rename(columns=escaped)


def escaped(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would evaluate, or change."""
    if not isinstance(cell, str):
        return cell
    # To a spreadsheet, Fortran's -1.5D3 and -1.5-3 are formulas.
    is_fortran = re.search(r"(?i)[dq]|[\d.][+-]", cell)
    is_number = parse_cell(cell) is not None and not is_fortran
    is_formula = cell.startswith(tuple("=+-@\t\r")) and not is_number
    is_changed = re.fullmatch(r"0\d+|\d{16,}|\d+([-/:]\d+)+", cell)
    return f"'{cell}" if is_formula or is_changed else cell


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    if table.shape[1] > _MOST_COLUMNS:
        raise ValueError(f"A sheet cannot hold {table.shape[1]} columns. Write CSV.")
    sheet = (workbook := Workbook()).active
    for row, values in enumerate([table.columns, *table.astype(object).values], 1):
        for column, value in enumerate(values, 1):
            if isinstance(value, str):
                text = ILLEGAL_CHARACTERS_RE.sub("", value)
                sheet.cell(row, column, text).data_type = "s"  # And not a formula.
            elif pd.notna(value):
                sheet.cell(row, column, value)
    sheet.freeze_panes = "A2"
    workbook.save(path)
