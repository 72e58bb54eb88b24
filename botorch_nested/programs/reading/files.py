"""Opens a user's data file, which may be text in any encoding or an xlsx workbook."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from botorch_nested.programs.reading.cells import name_key, split_cells
from botorch_nested.programs.reading.text import decoded, is_unicode
from botorch_nested.programs.reading.workbooks import read_sheets

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Tried after Windows-1252, which `decoded` falls back on.
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gbk")


class DataFile:
    """A file of runs or measurements.

    Args:
        path: The file.
        sheet: Which sheet to read, if it is a workbook with several.
        encoding: The encoding of a text file that has no byte-order mark.

    Attributes:
        guessed_encoding: The code page that `text` chose, if it had to choose.
    """

    def __init__(
        self, path: Path, sheet: str | None = None, encoding: str | None = None
    ) -> None:
        self.path, self.sheet, self.encoding = path, sheet, encoding
        self.guessed_encoding: str | None = None
        try:
            self._content = path.read_bytes()
        except OSError as error:
            raise ValueError(
                f"cannot read {path}: {error.strerror}. Check the name."
            ) from None
        if self._content.startswith(_OLD_OFFICE):
            raise ValueError(
                f"{path} is an old or encrypted workbook. Save it as xlsx or CSV."
            )
        self.is_workbook = self._content.startswith(_ZIP)

    @contextmanager
    def text(self, names: Sequence[str], words: Sequence[str] = ()) -> Iterator[str]:
        """Yield the file's text, and add its path to the errors raised meanwhile.

        Args:
            names: The columns that it must have. They settle the sheet or code page.
            words: Other text that it may have, which also helps with the code page.
        """
        try:
            words = [*names, *words]
            yield self._sheet(names) if self.is_workbook else self._text(words)
        except ValueError as error:
            raise ValueError(f"in {self.path}, {error}.") from None

    def _text(self, words: Sequence[str]) -> str:
        if self.encoding or is_unicode(self._content):
            return decoded(self._content, self.encoding)
        texts = {"cp1252": decoded(self._content)}
        texts |= {page: decoded(self._content, page) for page in _CODE_PAGES}

        def plausibility(page: str) -> tuple[int, bool]:
            text = name_key(texts[page])
            return sum(name_key(word) in text for word in words), "\ufffd" not in text

        self.guessed_encoding = max(texts, key=plausibility)
        return texts[self.guessed_encoding]

    def _sheet(self, names: Sequence[str]) -> str:
        sheets, keys = read_sheets(self._content, self.sheet), set(map(name_key, names))

        def matches(text: str) -> int:
            rows = (split_cells(line, "\t") for line in text.split("\n"))
            return max(len(keys & set(map(name_key, cells))) for cells in rows)

        counts = {name: matches(text) for name, text in sheets.items() if text}
        best = [name for name in counts if counts[name] == max(counts.values())]
        if len(best) > 1:
            raise ValueError(
                f"the sheets {best} fit equally well. Choose one with the option sheet "
                "(--sheet in suggest)"
            )
        return sheets[best[0]] if best else ""
