"""What a text file says of itself, above its numbers or beside them."""

import re

import numpy as np

from rxdsp.formats.text.cells import number
from rxdsp.formats.text.table import NumberTable
from rxdsp.text import squashed

_LENGTH = re.compile(r"memorylength|nrpt|(?:n|num|noof|numberof|data)(?:data)?(?:points|samples)|sampl(?:e|ing)points")


def settings_of(table: NumberTable) -> dict[str, str]:
    """Keys and values from above the numbers, or from the columns beside them."""
    beside = [row[: table.columns[0]] for row in table.first_rows]
    settings: dict[str, str] = {}
    for row in table.header + beside:
        cells = [cell for cell in row if cell]
        line = (table.delimiter or " ").join(cells)
        if pair := re.match(r"#?\s*([A-Za-z][\w ()/]*?)\s*[:=][\s,;]*([-+]?\d+,\d+[eE]\S+|[^,;\s]+)", line):
            settings.setdefault(squashed(pair[1]), pair[2])
        if table.delimiter is None and (pair := re.match(r"([A-Za-z ]+)\s(\S+)", line)):
            settings.setdefault(squashed(pair[1]), pair[2])
        for key, value in zip(cells[::2], cells[1::2], strict=False):
            settings.setdefault(squashed(key), value)
    return settings


def stated(settings: dict[str, str], *keys: str) -> float:
    values = (number(settings.get(key, "")) for key in keys)
    return next((value for value in values if isinstance(value, float) and np.isfinite(value)), 0.0)


def stated_points(settings: dict[str, str]) -> int:
    """The length of a record, or 0."""
    return max(0, int(stated(settings, "segmentsize", "recordlength", "points", *filter(_LENGTH.fullmatch, settings))))


def empty_rows(table: NumberTable) -> int:
    """The times with no samples yet that a scope starts with. They count towards the length that it states."""
    rows = map(table.cells, table.header)
    return sum(len(cells) > 1 and number(cells[0]) is not None and not any(cells[1:]) for cells in rows)
