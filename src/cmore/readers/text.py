"""Delimited text as people save it: any usual encoding and delimiter."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

from cmore.readers.tables import MAX_COLUMNS, MAX_HEADER_ROW, MAX_ROWS, Row, Table

_DELIMITERS = ";\t|,"  # the comma last, as it can also be a decimal mark
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A name in a header that spaces separate: in quotes, or one word and any unit in brackets.
_SPACED_NAME = re.compile(r'"([^"]*)"|([^ \t]+(?: [\[(][^\])]*[\])])?)')
_SNIFFED_BYTES = 400  # in UTF-16 with no byte-order mark, about half of them are zero


def candidates(data: bytes, path: Path, encoding: str | None) -> Iterator[Table]:
    """The table under each line that could be the header, by each delimiter: spaces come last."""
    text = _Text(data, str(path), encoding)
    for delimiters in (_DELIMITERS, " "):
        for number, line in enumerate(islice(text.lines(), MAX_HEADER_ROW), 1):
            commented = line.startswith("#")  # as np.savetxt writes it
            line = line.lstrip("# " if commented else "")
            for delimiter in [each for each in delimiters if each in line] or delimiters[-1]:
                with suppress(csv.Error):  # a title need not be valid CSV
                    header = _names(line, delimiter)
                    below = text.delimiter_below(number, delimiter) if commented else delimiter
                    body = partial(text.rows, number, below, commented)
                    header_line = None if commented else number
                    yield Table(str(path), path.parent, header, body, below, header_line)


def decoded(data: bytes, source: str) -> str:
    """Text in any usual encoding."""
    return "".join(_Text(data, source, None).lines())


def _names(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or bare for quoted, bare in _SPACED_NAME.findall(line.strip())]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


class _Text:
    """Bytes that are known to decode, and are decoded a line at a time."""

    def __init__(self, data: bytes, source: str, encoding: str | None) -> None:
        self.data, self.source, self.errors = data, source, "strict"
        encoding = encoding or next(
            (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None
        )
        head = data[:_SNIFFED_BYTES]
        if encoding is None and head.count(0) > len(head) // 4:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        self.encoding = encoding or "utf-8"
        try:
            count = sum(1 for _ in islice(self._file(), MAX_ROWS + 1))
        except LookupError:
            raise ValueError(
                f"encoding: expected a name such as cp1250, got {encoding!r}"
            ) from None
        except UnicodeError as error:
            if encoding:
                raise ValueError(f"{source} is not {encoding} text: {error}") from None
            # A wrong code page cannot change a number. It can garble a name or a path, and then
            # that column or file is not found.
            self.encoding, self.errors = "cp1252", "replace"
            count = sum(1 for _ in islice(self._file(), MAX_ROWS + 1))
        if count > MAX_ROWS:
            raise ValueError(f"{source}: expected at most {MAX_ROWS:,} lines; split the table")

    def _file(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, self.errors, newline="")

    def lines(self) -> Iterator[str]:
        """Each line, without the byte-order and end-of-file marks that joined files keep."""
        for line in self._file():
            if len(line) >= MAX_COLUMNS and max(map(line.count, _DELIMITERS + " ")) >= MAX_COLUMNS:
                raise ValueError(f"{self.source}: expected at most {MAX_COLUMNS:,} columns")
            yield line.replace("\ufeff", "").rstrip("\x1a")

    def delimiter_below(self, number: int, above: str) -> str:
        """The delimiter of the rows under line `number`: in np.savetxt, the header's may differ."""
        lines = (line.strip() for line in islice(self.lines(), number, None))
        first = next((line for line in lines if line and line[0] != "#"), "")
        order = f"{above.strip(' ')}{_DELIMITERS} "
        return next((delimiter for delimiter in order if delimiter in first), above)

    def rows(self, above: int, delimiter: str, commented: bool) -> Iterator[Row]:
        """The rows after the first `above` lines."""
        lines: Iterator[str] = islice(self.lines(), above, None)
        if commented:
            lines = ("" if line.startswith("# ") else line for line in lines)
        if delimiter == " ":
            lines = (line.strip().replace("\t", " ") for line in lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        line = above + 1
        try:
            for cells in reader:
                if reader.line_num + above > line and _has_unclosed_quote(cells, delimiter):
                    raise csv.Error("a quotation mark is not closed, and swallows the rows below")
                yield line, list(map(str.strip, cells))
                line = above + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"{self.source}, row {line}: {error}") from None


def _has_unclosed_quote(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds what looks like a whole row."""
    later = (line for cell in cells for line in cell.splitlines()[1:])
    return delimiter != " " and any(
        line.count(delimiter) >= len(cells) - 1 and re.search(r"\d", line) for line in later
    )
