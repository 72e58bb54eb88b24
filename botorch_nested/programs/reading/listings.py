"""Reads a column of numbers from a listing, among whatever else a solver wrote there.

Comments, rules, units, warnings and summaries are skipped, and pages are joined. Text
after which the table may or may not go on is an error: a curve must never lose or gain
points unnoticed. A row's first cell, its key, shows whether a table starts afresh.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from botorch_nested.programs.reading import cells as grid
from botorch_nested.programs.reading.cells import PAGE, SEPARATOR, Layout, Line
from botorch_nested.programs.reading.numbers import Cell, parse_cell, read_numbers
from botorch_nested.programs.reading.streams import BEHIND, Query, Section, Series

_BREAK = re.compile(rf"{PAGE.pattern}|\bcont(inued|'?d|\.)\W*$|\f", re.IGNORECASE)
_LINE = re.compile(r"(.*)\n?")
_HEADING_LINES, _BATCH = 12, 20_000


class Listing(Section):
    """Collects a column. Pages that repeat the text of `after` count as one.

    Args:
        query: Where the column lies.
        blank: The text that stands for an empty cell in it.
    """

    search = staticmethod(str.find)

    def __init__(self, query: Query, blank: str = "") -> None:
        super().__init__(query)
        self.blank = blank
        self.name = next((key for key in query.keys if isinstance(key, str)), "")
        self.title = ""  # The line that has `after`.
        self._start_table([], [], "")
        self._start_section()

    def _start_section(self) -> None:
        self.layout: Layout | None = None
        self.above: tuple[list[str], bool] | None = None  # A header, until a row.
        self.gap: list[Line] = []  # The text since the latest row.
        self.is_new, self.refusal, self.misfit, self.warned = True, "", "", 0

    def _start_table(self, first: list[str], heading: list[str], place: str) -> None:
        self.first, self.heading, self.places = first, heading, [place]
        self.series, self.keys = Series(self.query), set[str]()
        self.decimal = self.query.decimal
        self.y, self.x = list[Cell](), list[Cell]()  # Not yet in the series.
        self.key = self.previous = self.error = self.doubt = ""
        self.has_cycles = self.is_complete = False
        self.has_blanks = bool(self.blank)

    def begin(self, end: int) -> None:
        start = self.text.rfind("\n", 0, end - 1) + 1
        end = self.text.find("\n", end - 1) % (len(self.text) + 1)
        # The section before matters only if this one may be its next page.
        if (title := _unpaged(self.text[start:end])) == self.title:
            self.advance(start, start)
        else:
            self.title, self.first = title, []
        self.move_to(end)  # The rest of a title's line is not a row.
        self._start_section()

    def scan(self, stop: int, end: int) -> int:
        # A page's header is no row, even if `before` cuts off its number.
        start = self.text.rfind("\n", 0, end) + 1
        is_cut = PAGE.search(self.text[start : end + 200].partition("\n")[0])
        self.end = start if is_cut else end
        if self.layout is None:
            text = self.text[self.position : self.end]
            self.marks = grid.delimiters(text, self.query.decimal, self.name)
        for offset, line in self._lines(self.position, self.line):
            if offset >= stop or (self.is_complete and not self.is_new):
                break
            try:
                self._take(line, offset)
            except ValueError as error:  # It counts unless a later section follows.
                self.error = self.error or str(error)
                self.refusal = self.refusal or str(error) * self.is_new
        return stop

    def value(self) -> tuple[Any, str]:
        if self.refusal or self.is_new:
            why, text = self.refusal or self.misfit, self.text.split(self.after or "\0")
            raise ValueError(why or grid.no_header(text[-1], self.name))
        if self.places[1:]:
            raise ValueError(
                f"several tables have the column: {'; '.join(self.places[:6])}. Give "
                "text that stands above only one as after"
            )
        if self.error or self.doubt:
            raise ValueError(self.error or self.doubt)
        self._flush()
        if not self.series.count:
            which = f" in a row with {self.query.row}" if self.query.row else ""
            raise ValueError(f"the table at {self.places[0]} has no number{which}")
        return self.series.value()

    def _lines(self, start: int, number: int) -> Iterator[tuple[int, Line]]:
        for count, match in enumerate(_LINE.finditer(self.text, start, self.end)):
            if not SEPARATOR.fullmatch(match[1]):
                yield match.start(), Line(number + count, match[1])

    def _take(self, line: Line, offset: int) -> None:
        """Take a line for a header, a row, or text that interrupts the table."""
        if isinstance(found := self._layout_from(line, offset), str):
            self.misfit = self.misfit or found  # A title may have the name too.
        else:
            self.layout, self.above = found, self._heading(offset, found)
            self.key_name = line.text.split()[0] if self.name else ""
        if (layout := self.layout) is None or line.number < layout.start:
            return
        cells, row = layout.cells(line.text), self.query.row or {}
        chosen = zip(layout.columns[2:], row.values(), strict=True)
        is_chosen = layout.fits(cells) and all(_equal(cells[k], v) for k, v in chosen)
        is_summary = layout.is_summary(cells)
        if (is_summary and not (row and is_chosen)) or grid.is_remark(line.text):
            self.warned = line.number * ("warn" in line.text.lower())
        elif not (is_summary or layout.is_row(line.text, must_fit=bool(self.gap))):
            self.gap += [line][: len(self.gap) <= _HEADING_LINES]
        elif not layout.fits(cells):
            raise ValueError(layout.wrong_width(line))
        else:
            if self.gap or self.above:
                self._join(line, offset, cells, layout)
            if self.layout and not self.is_complete:
                self._add(line, cells, layout, is_chosen)

    def _layout_from(self, line: Line, offset: int) -> Layout | str:
        if not self.name and self.layout is None:
            return grid.by_number(line, self.query.keys, self.marks[0])
        if self.name and grid.name_key(self.name) in grid.name_key(line.text):
            lines = islice(self._lines(offset, line.number), 1, None)
            below = [*islice((n for _, n in lines if not grid.is_remark(n.text)), 3)]
            return grid.by_name(line, below, self.query.keys, self.marks)
        return ""

    def _heading(self, offset: int, layout: Layout) -> tuple[list[str], bool]:
        """Return the text above a line, from the nearest, and if it starts a page."""
        lines, above = list[str](), self.text[max(offset - BEHIND, 0) : offset + 1]
        for text in above[:-1].split("\n")[::-1]:
            if len(lines) == _HEADING_LINES or layout.is_row(text, must_fit=True):
                break
            if not (SEPARATOR.fullmatch(text) or "warning" in text.lower()):
                lines.append(_unpaged(text))
            if _BREAK.search(text) or above[-1] == "\f":
                return lines, True
        return lines, False

    def _join(self, line: Line, offset: int, cells: list[str], layout: Layout) -> None:
        """Decide whether a row after a header or some text goes on with the table."""
        gap, self.gap, header, self.above = self.gap, [], self.above, None
        heading, is_page = header or self._heading(offset, layout)
        is_same = set(heading[: -1 if is_page else None]) <= set(self.heading)
        a, b, c = (parse_cell(key) or 0 for key in (self.previous, self.key, cells[0]))
        is_known = cells[0] in self.keys and not cells[0] == self.key == self.previous
        restarts = (is_known and not self.has_cycles) or cells[:2] == self.first[:2]
        restarts |= c < b and not is_same
        place = f"line {line.number} under {''.join(heading[:1])!r:.80}"
        pairs = zip(self.heading[:3], heading, strict=False)
        titles = next((pair for pair in pairs if pair[0] != pair[1]), ("", ""))
        is_over = is_page if header is None else titles[0] == self.title
        if self.is_new:
            self.is_new, rises = False, self.previous.isdigit() and a < b < c
            if restarts or not (self.first and (is_page or (is_same and rises))):
                self._start_table(cells, heading, place)
            elif not is_same:
                self.places.append(place)
        elif restarts and self.title and is_over:
            self.is_complete = True
        elif header is not None:
            # Titles that differ only in numbers are those of steps, and are joined.
            if len({re.sub(r"[\d\W]", "", title) for title in titles}) > 1:
                self.places += [place] * (restarts or (is_page and not is_same))
        elif restarts and self.key_name in (n.text.split()[0] for n in gap):
            self.layout = None  # Other columns for the same keys.
        else:
            is_even = self.name and self.previous and c - b > 1e3 * abs(c - 2 * b + a)
            is_message = gap[0].number == self.warned + 1 or (is_even and not gap[2:])
            is_text = not (is_page or any(layout.is_row(n.text, False) for n in gap))
            is_harmless = is_same or (is_message and is_text)
            if restarts or len(gap) > len(heading) or not is_harmless:
                raise ValueError(
                    f"the table stops at line {gap[0].number}, "
                    f"{gap[0].text.strip()!r:.60}, but line {line.number} looks like "
                    f"more of it. {grid.MARK_IT}"
                )

    def _add(self, line: Line, cells: list[str], layout: Layout, wanted: bool) -> None:
        self.has_cycles |= cells[0] != self.key and cells[0] in self.keys
        self.previous, self.key, query = self.key, cells[0], self.query
        self.keys.update(cells[: len(self.keys) < 5 * _BATCH])
        y, x = (cells[k] for k in layout.columns[:2])
        # Blanks in the last row alone suggest a file that was cut off.
        is_cut = not (cells[layout.width - 1] or (y and not layout.spans))
        self.doubt = layout.wrong_width(line) if is_cut and not self.has_blanks else ""
        self.has_blanks |= is_cut or not y
        # In an array, a blank that was skipped would shift the numbers after it.
        if wanted and (y or (query.at is None and query.take in (None, "all"))):
            self.y.append(cell := Cell(y or self.blank, line.number, str(query.column)))
            self.x.append(Cell(x, line.number, str(query.against)))
            # Without a header to show the delimiter, 0,5 100,5 might be two numbers.
            if " " in y and layout.delimiter == "," and not self.name:
                raise cell.error('is not one number. Try decimal = ","')
        if len(self.y) == _BATCH:
            self._flush()

    def _flush(self) -> None:
        y, x, self.y, self.x = self.y, self.x, [], []
        values = read_numbers(y, self.decimal)
        abscissae = values if self.query.at is None else read_numbers(x, self.decimal)
        self.series.add([cell.line for cell in y], values, abscissae)
        # The first batch that shows a decimal mark settles it for the rest.
        for cell, value in zip(y, values, strict=True):
            if not self.decimal and re.search("[.,]", cell.text):
                self.decimal = "." if parse_cell(cell.text) == value else ","


def _equal(cell: str, value: str | float) -> bool:
    if isinstance(value, str):
        return grid.name_key(cell) == grid.name_key(value)
    return value == (parse_cell(cell) or parse_cell(cell, ",") or parse_cell(cell))


def _unpaged(text: str) -> str:
    return _BREAK.sub("", text).strip(" \t(-,")
