"""Numbers in a text file, in columns or in rows, as scopes, scripts and spreadsheets save them."""

import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import chardet
import numpy as np

from rxdsp.formats.text import octave
from rxdsp.formats.text.cells import (
    BRACKETS,
    CLEAN,
    MISSING,
    NOTATIONS,
    find_delimiter,
    is_printed,
    notation_of,
    number,
    plainly,
    split,
)
from rxdsp.formats.waveforms import FormatError, Wanted, axis_interval_s, read_head
from rxdsp.link import Array

FOREIGN = (
    "it is in no format that rxdsp knows: not NumPy, MATLAB, HDF5, Zarr, SigMF, Keysight .bin, Tektronix .wfm or "
    ".isf, LeCroy .trc, or a table of numbers. Save it as one of these"
)
_PLAIN_NUMBERS = "Save them as plain numbers"
# Any other code page is read as Windows-1252, which changes letters in titles and no number.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_HEAD_CHARACTERS = (1 << 16, 1 << 22)  # the second holds the header of a long sequence, which has a line a segment
_CHUNK_LINES = 1 << 15
_MAX_ROWS = 64  # a file with no more lines than this, and more numbers in each, holds its records in rows


@dataclass(frozen=True)
class _Text:
    """A file, or its `rewritten` text. If that was turned, the file's columns start after line `turned_after`."""

    path: Path
    encoding: str
    rewritten: str | None = None
    turned_after: int | None = None

    def open(self) -> IO[str]:
        if self.rewritten is None:
            return self.path.open(encoding=self.encoding, errors="replace")
        return io.StringIO(self.rewritten)

    def read(self, characters: int = -1) -> str:
        with self.open() as stream:
            return stream.read(characters)

    def check_notation(self, line: int, cells: list[str]) -> None:
        """At either end of the table, such a row would otherwise pass for a title or a note."""
        others = [cell for cell in cells if number(cell) is None]
        if others and all(map(notation_of, others)):
            place = f"line {line}" if self.turned_after is None else f"column {line - self.turned_after}"
            raise FormatError(f"{place} has numbers with {notation_of(others[0])}: {others[0]!r}. {_PLAIN_NUMBERS}")

    def broken(self, line: int, count: int, content: str) -> FormatError:
        place = (
            f"line {line} is not a row" if self.turned_after is None else f"column {line - self.turned_after} is not"
        )
        return FormatError(f"{place} of {count} numbers: {content.strip()[:60]!r}. Mend it, or save the file again")


@dataclass(frozen=True)
class NumberTable:
    """`header` has the rows above the numbers and `first_rows` the first of those, as text. `head` is their values."""

    text: _Text
    delimiter: str | None
    columns: list[int]
    header: list[list[str]]
    first_rows: list[list[str]]
    head: Array

    def cells(self, row: list[str]) -> list[str]:
        """A row's text over each column of numbers."""
        return [row[column] if column < len(row) else "" for column in self.columns]

    def load(self, wanted: Wanted, segments: int = 1) -> Array:
        """All the numbers, one row per column of the file. Empty lines, and notes after the last row, are skipped."""
        chunks, line, count = [], len(self.header), 0
        gap: tuple[int, str] | None = None
        with self.text.open() as stream:
            lines = itertools.islice(stream, line, None)
            while chunk := list(itertools.islice(lines, _CHUNK_LINES)):
                values = None if gap else self._quickly(chunk)
                if values is None:
                    values, gap = self._slowly(chunk, line, gap)
                chunks.append(values)
                line, count = line + len(chunk), count + len(values)
                wanted.check_size(max(1, count // segments))
        return np.concatenate(chunks).T

    def count_rows(self) -> int:
        """The lines below the header that are not empty."""
        with self.text.open() as stream:
            return sum(1 for line in itertools.islice(stream, len(self.header), None) if line.strip(" \t\n,;"))

    def _quickly(self, lines: list[str]) -> Array | None:
        whole = "".join(lines)
        if "#" in whole and any(map(_is_comment, lines)):
            return None  # NumPy would join the rows around it
        if np.iscomplexobj(self.head) and NOTATIONS[BRACKETS].search(whole):
            return None  # NumPy would read (0.25) as the complex number 0.25
        if self.delimiter != "," and "," in lines[0] + lines[-1]:
            lines = [line.replace(",", ".") for line in lines]
        try:
            return np.loadtxt(
                lines, self.head.dtype, delimiter=self.delimiter, usecols=self.columns, quotechar='"', ndmin=2
            )
        except ValueError:
            return None

    def _slowly(self, lines: list[str], before: int, gap: tuple[int, str] | None) -> tuple[Array, Any]:
        """`gap` is the first line that was no row of numbers, which is an error only if rows follow it."""
        rows = []
        for place, line in enumerate(lines, before + 1):
            cells = self.cells(row := split(line.translate(CLEAN), self.delimiter))
            values = [number(cell) for cell in cells]
            if None not in values and not _is_comment(line):
                if gap:
                    raise self.text.broken(gap[0], len(cells), gap[1])
                rows.append(values)
                continue
            if not line.startswith("#"):
                self.text.check_notation(place, cells)
            if values[0] is not None and not line.endswith("\n"):
                raise FormatError(f"it is cut short, in line {place}. Save or copy it again")
            if _has_holes(cells) and not line.startswith("#"):
                place, line = gap or (place, line)
                raise self.text.broken(place, len(cells), line)
            if any(row):
                gap = gap or (place, line)
        return np.array(rows, self.head.dtype).reshape(-1, len(self.columns)), gap


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _has_holes(cells: list[str]) -> bool:
    """Whether a line is a row of numbers with some missing, and so neither a title nor a note."""
    others = [cell for cell in cells if number(cell) is None]
    return all(map(MISSING.fullmatch, others)) and (
        len(others) < len(cells) or (len(cells) == 1 and cells[0].isalnum())
    )


def open_table(path: Path) -> NumberTable:
    octave.refuse_binary(raw := read_head(path, _HEAD_CHARACTERS[0]))
    encoding = chardet.detect(raw, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise FormatError(FOREIGN)
    text = _in_columns(_Text(path, encoding))
    for size in _HEAD_CHARACTERS:
        head = text.read(size)
        lines, whole = head.translate(CLEAN).split("\n"), len(head) < size
        table = _find_table(text, lines if whole else lines[:-1])
        if table and (whole or len(table.head) > 100 or size == _HEAD_CHARACTERS[-1]):
            return table
    raise FormatError(FOREIGN)


def _in_columns(text: _Text) -> _Text:
    """Plain columns are read as a stream. Only printed arrays and long rows are read whole, and rewritten."""
    head = text.read(_HEAD_CHARACTERS[0]).translate(CLEAN)
    with text.open() as lines:
        octave.refuse_text(head, lines)
    printed = is_printed(head)
    if not printed and max(len(re.findall(r"\d+", line[:4096])) for line in head.split("\n")[:200]) <= _MAX_ROWS:
        return text
    whole = text.read().strip("\ufeff\x1a")
    whole = plainly(whole) if printed else whole
    return _Text(text.path, text.encoding, *(_turned(whole) or (whole if printed else None, None)))


def _turned(text: str) -> tuple[str, int] | None:
    """The text with its long rows as columns, and the number of title lines above them. None if it has columns."""
    lines = text.split("\n", 4 * _MAX_ROWS)
    longest = max(lines, key=len)
    if "\n" in lines[-1].strip():
        return None
    delimiter = find_delimiter([longest[:2000].translate(CLEAN)])
    rows = [split(line.strip(" ").rstrip(delimiter), delimiter) for line in lines]
    width = max(map(len, rows))
    long = [at for at, row in enumerate(rows) if len(row) > _MAX_ROWS]
    if not 0 < len(long) <= _MAX_ROWS:
        return None
    for at in range(long[0], long[-1] + 1):
        if len(rows[at]) != width and any(rows[at]) and not lines[at].startswith("#"):
            raise FormatError(f"line {at + 1} has {len(rows[at]):,} values and another has {width:,}. Save it again")
    titles = [";".join(row) if delimiter else line for line, row in zip(lines[: long[0]], rows, strict=False)]
    columns = map(";".join, zip(*(rows[at] for at in long if len(rows[at]) == width), strict=True))
    return "".join(f"{line};\n" for line in (*titles, *columns)), len(titles)


def _find_table(text: _Text, lines: list[str]) -> NumberTable | None:
    filled = [line for line in lines if re.search(r"\d", line)]
    sample = filled[-max(1, min(60, len(filled) // 2)) :]
    delimiter = find_delimiter(sample)
    cells = (pair for line in sample for pair in enumerate(split(line, delimiter)))
    hits = Counter(at for at, cell in cells if number(cell) is not None or notation_of(cell))
    columns = sorted(at for at, count in hits.items() if count > 0.6 * len(sample))
    rows = [split(line, delimiter) for line in lines]
    _check_notation(sample, delimiter)

    def values(row: list[str]) -> list[Any] | None:
        found = [number(row[at]) if at < len(row) else None for at in columns]
        return None if None in found else found

    start = next((at for at, row in enumerate(rows) if values(row) and not lines[at].startswith("#")), None)
    if start is None:
        return None
    first = start + _counts_columns([rows[start][at] for at in columns], sample[-1])
    head = [found for row in rows[first : first + 4000] if (found := values(row))]
    table = NumberTable(text, delimiter, columns, rows[:first], rows[first : first + 40], np.array(head))
    above = next((at for at in reversed(range(start)) if any(rows[at])), None)
    for at in range(start if above is None else above, min(len(rows), first + 4000)):
        if any(map(notation_of, rows[at])) and not lines[at].startswith("#"):
            text.check_notation(at + 1, table.cells(rows[at]))
    if len(head) < 2 or 2 * len(head) < sum(any(row) for row in rows[first : first + 4000]):
        return None
    if above is not None and not lines[above].startswith("# ") and _is_broken_row(table, rows[above]):
        raise text.broken(above + 1, len(columns), lines[above])
    return table


def _check_notation(sample: list[str], delimiter: str | None) -> None:
    """A column of numbers that Python cannot read would otherwise be left out, as text is."""
    cells = [cell for line in sample for cell in split(line, delimiter)]
    for name, form in NOTATIONS.items():
        found = [cell for cell in cells if form.fullmatch(cell)]
        if len(found) > 0.2 * len(sample) + 1:
            raise FormatError(f"it has numbers with {name}, such as {found[0]!r}. {_PLAIN_NUMBERS}")


def _is_broken_row(table: NumberTable, row: list[str]) -> bool:
    """For the line above the first whole row. Dropping it as a title would make a pattern one symbol short."""
    cells = table.cells(row)
    if not any(cells[1:]):  # scopes start with times that have no samples yet
        timed = len(cells) > 1 and axis_interval_s(table.head[:, 0].real) is not None
        return not timed and _has_holes(cells)
    dirty = re.search(r"\d[.,]\d", cells[0]) and None not in map(number, cells[1:])
    return bool(dirty) or number(cells[0]) is not None or (_has_holes(cells) and not _counts_columns(cells[1:], "."))


def _counts_columns(cells: list[str], later_line: str) -> bool:
    """Whether a row is the titles 0, 1, 2 or 1, 2, 3 over columns that are not integers."""
    counting = any(cells == [str(first + at) for at in range(len(cells))] for first in (0, 1))
    return counting and len(cells) > 1 and "." in later_line
