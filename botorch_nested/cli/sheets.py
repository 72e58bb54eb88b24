"""Finds a table in a CSV, TSV or xlsx file, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botorch_nested.cli.cells import are_units
from botorch_nested.cli.workbooks import read_sheets
from botorch_nested.extras import require

if TYPE_CHECKING:
    import pandas as pd

# Each row has its line number; a cell is text, or a number in a workbook.
Grid = list[tuple[int, list[Any]]]

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "average", "mean"}
# What ends a table that was copied from a chat or a README.
_CODE_FENCE = ["```"]
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "mac_roman",
    "cp850",
    "cp932",
    "gbk",
)


def header_key(name: Any) -> str:
    """Return what is compared of a column's name: not its case or its spacing."""
    text = unicodedata.normalize("NFKC", str(name)).casefold().replace("_", " ")
    return " ".join(text.strip("\ufeff\u200b\"' ").split())


def read_table(
    path: Path,
    columns: Sequence[str],
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Return the rows under the header that has `columns`, indexed by line number.

    Those columns get the names given. `attrs` holds the `delimiter`, and the
    `guessed_encoding` if the file does not tell which it has.
    """
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(
            f"Cannot read {path}: {error.strerror}. Check the name; to start with no "
            "runs, give an empty file."
        ) from None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{path} is an old or encrypted workbook. Save it as xlsx or CSV."
        )
    is_workbook = content.startswith(b"PK\x03\x04")
    readings = (
        _sheets(path, content, sheet)
        if is_workbook
        else _dialects(path, content, encoding)
    )
    wanted, tables = set(map(header_key, columns)), []
    nearest: list[Any] = []
    for attributes, grid in readings:
        for position, (_, cells) in enumerate(grid):
            keys = set(map(header_key, cells))
            if wanted <= keys:
                tables.append(_frame(path, grid[position:], columns, attributes))
                break
            if not nearest or len(wanted & keys) > len(
                wanted & set(map(header_key, nearest))
            ):
                nearest = cells
        if tables and not is_workbook:
            break
    if len(tables) > 1:
        names = [table.attrs["sheet"] for table in tables]
        raise ValueError(
            f"The sheets {names} of {path} all fit. Choose one with --sheet."
        )
    if tables or not nearest:
        return tables[0] if tables else _frame(path, [(1, list(columns))], columns, {})
    missing = [
        name for name in columns if header_key(name) not in map(header_key, nearest)
    ]
    raise ValueError(
        f"{path} has no column {missing[0]!r}. Its likeliest header is "
        f"{nearest!r:.300}. Correct the name, or pass --encoding if the letters look "
        "wrong."
    )


def _frame(
    path: Path, grid: Grid, columns: Sequence[str], attributes: dict[str, Any]
) -> pd.DataFrame:
    (_, header), *rows = grid
    keys = list(map(header_key, header))
    names = {header_key(name): name for name in columns}
    if repeated := [name for key, name in names.items() if keys.count(key) > 1]:
        raise ValueError(f"{path} has two columns named {repeated[0]!r}. Rename one.")
    # The rows that belong to the header. Joined files have them more than once.
    headings = [_without_trailing_blanks(keys)]
    first_row = rows[0][1] if rows else []
    if are_units(
        [cell for k, cell in zip(keys, first_row, strict=False) if k in names]
    ):
        headings.append(_without_trailing_blanks(list(map(header_key, first_row))))
    body = {}
    for line, cells in rows:
        words = list(map(header_key, cells))
        if _without_trailing_blanks(words) in (*headings, _CODE_FENCE):
            continue
        if "delimiter" in attributes and any(words[len(header) :]):
            raise ValueError(
                f"Line {line} of {path} has more cells than the header. If its numbers "
                "have decimal commas, save it with semicolons between the cells."
            )
        if _SUMMARIES & {word.rstrip(":") for word in words[:2]}:
            raise ValueError(
                f"Line {line} of {path} is a summary, not a run. Delete it."
            )
        body[line] = (cells + [""] * len(header))[: len(header)]
    labels = [names.get(key, str(cell)) for key, cell in zip(keys, header, strict=True)]
    table = require("pandas", "tables").DataFrame(
        list(body.values()), index=list(body), columns=labels, dtype=object
    )
    table.attrs = {"path": path, **attributes}
    return table


def _without_trailing_blanks(words: list[str]) -> list[str]:
    filled = [position for position, word in enumerate(words, 1) if word]
    return words[: max(filled, default=0)]


def _dialects(
    path: Path, content: bytes, encoding: str | None
) -> Iterator[tuple[dict[str, Any], Grid]]:
    """Yield the file as read in each likely way; the column names settle which."""
    for text, guess in _decodings(path, content, encoding):
        for delimiter in ",;\t|":
            lines = io.StringIO(text.removesuffix("\x1a"), newline="")
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            try:
                grid = _tidy((reader.line_num, cells) for cells in reader)
            except csv.Error as error:
                raise ValueError(
                    f"Line {reader.line_num} of {path} is not CSV: {error}."
                ) from None
            if quoted := [
                line
                for line, cells in grid
                if text.count('"') % 2 and "\n" in "".join(cells)
            ]:
                raise ValueError(
                    f"A quote up to line {quoted[0]} of {path} is never closed. Close "
                    "it."
                )
            yield {"delimiter": delimiter, "guessed_encoding": guess}, grid


def _decodings(
    path: Path, content: bytes, encoding: str | None
) -> Iterator[tuple[str, str | None]]:
    marked = next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), None
    )
    if not (marked or encoding) and content.count(0) > len(content) / 4:
        marked = (
            "utf-16-be"
            if content[::2].count(0) > content[1::2].count(0)
            else "utf-16-le"
        )
    if certain := marked or encoding:
        try:
            yield content.decode(certain), None
        except (UnicodeError, LookupError) as error:
            raise ValueError(
                f"Cannot read {path} as {certain} ({error}). Save it as UTF-8, or pass "
                "the right --encoding."
            ) from None
        return
    for name in ("utf-8", *_CODE_PAGES):
        try:
            text = content.decode(name)
        except UnicodeError:
            continue
        yield text, None if name == "utf-8" else name
        if name == "utf-8":
            return
    yield content.decode(errors="replace"), "UTF-8 with stray bytes"


def _sheets(
    path: Path, content: bytes, only: str | None
) -> Iterator[tuple[dict[str, Any], Grid]]:
    for name, rows in read_sheets(path, content, only).items():
        yield {"sheet": name}, _tidy(rows)


def _tidy(rows: Iterable[tuple[int, list[Any]]]) -> Grid:
    """Trim the cells, and drop blank rows."""

    def trimmed(cell: Any) -> Any:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return cell
        return "" if cell is None else str(cell).strip("\ufeff\u200b").strip()

    grid = [(line, list(map(trimmed, cells))) for line, cells in rows]
    return [(line, cells) for line, cells in grid if any(cell != "" for cell in cells)]
