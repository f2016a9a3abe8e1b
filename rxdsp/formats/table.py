"""Columns of numbers in a text file, as scopes, scripts and spreadsheets save them."""

import csv
import itertools
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rxdsp.formats.waveforms import FormatError, Wanted, read_head
from rxdsp.link import Array
from rxdsp.text import decode, encoding_of

FOREIGN = (
    "it is in no format that rxdsp knows: not NumPy, MATLAB, HDF5, SigMF, Keysight .bin, Tektronix .wfm or .isf, "
    "LeCroy .trc, or a table of numbers. Save it as one of these"
)
_HEAD_BYTES = (1 << 16, 1 << 22)  # the second holds the header of a long sequence, which has a line a segment
_CHUNK_LINES = 1 << 15
_CLEAN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": None, "\u202f": None, "\u200b": None, "\ufeff": None, "\x1a": None}
)


def number(cell: str) -> float | complex | None:
    """A real or complex number, with a decimal point or comma."""
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell.translate(_CLEAN))).strip().lstrip("'")
    if "_" in text:
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        text = text.replace(" ", "").replace(",", ".").removeprefix("(").removesuffix(")")
    try:
        return complex(text[:-1] + "j") if text[1:] and text[-1] in "ij" else None
    except ValueError:
        return None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.replace('"', "").split()
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str]) -> str | None:
    """The first under which most lines are numbers. None stands for blanks."""

    def numeric(delimiter: str) -> bool:
        rows = [[cell for cell in _split(line, delimiter) if cell] for line in lines if delimiter in line]
        return 2 * sum(any(number(cell) is not None for cell in row) and _unbroken(row) for row in rows) > len(lines)

    found = next((delimiter for delimiter in ";\t|," if numeric(delimiter)), None)
    pairs = [re.fullmatch(r"\s*([+-]?\d+),(\d+)([eE][+-]?\d+)?\s*", line) for line in lines]
    if found == "," and any(pair and (pair[1] == "-0" or pair[3] or re.match(r"0\d", pair[2])) for pair in pairs):
        return None  # one column with decimal commas
    return found


def _unbroken(row: list[str]) -> bool:
    return not any(re.fullmatch(r"[-+\d.eE]+\s+[-+\d.eE]+", cell) for cell in row)


@dataclass(frozen=True)
class Table:
    """`header` has the rows above the numbers and `first_rows` the first of those, as text. `head` is their values."""

    path: Path
    encoding: str
    delimiter: str | None
    columns: list[int]
    header: list[list[str]]
    first_rows: list[list[str]]
    head: Array

    def cells(self, row: list[str]) -> list[str]:
        """A row's text over each column of numbers."""
        return [row[column] if column < len(row) else "" for column in self.columns]

    def load(self, wanted: Wanted, segments: int = 1) -> Array:
        """All the numbers, one row a column of the file. Empty lines, and notes after the last row, are skipped."""
        chunks, line, count = [], len(self.header), 0
        gap: tuple[int, str] | None = None
        with self.path.open(encoding=self.encoding, errors="replace") as stream:
            lines = itertools.islice(stream, line, None)
            while chunk := list(itertools.islice(lines, _CHUNK_LINES)):
                values = None if gap else self._quickly(chunk)
                if values is None:
                    values, gap = self._slowly(chunk, line, gap)
                chunks.append(values)
                line, count = line + len(chunk), count + len(values)
                wanted.check_size(max(1, count // segments))
        return np.concatenate(chunks).T

    def _quickly(self, lines: list[str]) -> Array | None:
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
            cells = self.cells(_split(line.translate(_CLEAN), self.delimiter))
            values = [number(cell) for cell in cells]
            if None not in values:
                if gap:
                    raise FormatError(f"line {gap[0]} is not a row of {len(cells)} numbers: {gap[1]!r}. Save it again")
                rows.append(values)
            elif values[0] is not None and not line.endswith("\n"):
                raise FormatError(f"it is cut short, in line {place}. Save or copy it again")
            elif any(cells) and not line.startswith("#"):
                gap = gap or (place, line.strip()[:60])
        return np.array(rows, self.head.dtype).reshape(-1, len(self.columns)), gap


def open_table(path: Path) -> Table:
    for size in _HEAD_BYTES:
        raw = read_head(path, size)
        text = decode(raw)
        if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4096])) > 2:
            break
        lines = text.translate(_CLEAN).split("\n")
        table = _find_table(path, encoding_of(raw), lines if len(raw) < size else lines[:-1])
        if table and (len(raw) < size or len(table.head) > 100 or size == _HEAD_BYTES[-1]):
            return table
    raise FormatError(FOREIGN)


def _find_table(path: Path, encoding: str, lines: list[str]) -> Table | None:
    filled = [line for line in lines if re.search(r"\d", line)]
    sample = filled[-max(1, min(60, len(filled) // 2)) :]
    delimiter = _delimiter(sample)
    hits = Counter(at for line in sample for at, cell in enumerate(_split(line, delimiter)) if number(cell) is not None)
    columns = sorted(at for at, count in hits.items() if count > 0.6 * len(sample))
    rows = [_split(line, delimiter) for line in lines]

    def values(row: list[str]) -> list[Any] | None:
        found = [number(row[at]) if at < len(row) else None for at in columns]
        return None if None in found else found

    start = next((at for at, row in enumerate(rows) if values(row) and not lines[at].startswith("#")), None)
    if start is None:
        return None
    above = [rows[start - 1][at] for at in columns if at < len(rows[start - 1])] if start else []
    if any(above[1:]) and number(above[0]) is not None and not lines[start - 1].startswith("#"):
        raise FormatError(
            f"line {start} is not a row of {len(columns)} numbers: {lines[start - 1][:60]!r}. Save it again"
        )
    start += _counts_columns([rows[start][at] for at in columns], sample[-1])
    head = [found for row in rows[start : start + 4000] if (found := values(row))]
    if len(head) < 2 or 2 * len(head) < sum(any(row) for row in rows[start : start + 4000]):
        return None
    return Table(path, encoding, delimiter, columns, rows[:start], rows[start : start + 40], np.array(head))


def _counts_columns(cells: list[str], later_line: str) -> bool:
    """Whether a row is the titles 0, 1, 2 or 1, 2, 3 over columns that are not integers."""
    counting = any(cells == [str(first + at) for at in range(len(cells))] for first in (0, 1))
    return counting and len(cells) > 1 and "." in later_line
