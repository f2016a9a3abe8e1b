"""An OTDR trace as a table: which column is the distance, in what unit, and which is the level."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rxdsp.formats.otdr.fibre_end import ROUGH_DB, at_floor
from rxdsp.formats.otdr.sor import Trace
from rxdsp.formats.text.cells import number
from rxdsp.formats.text.table import NumberTable, open_table
from rxdsp.formats.text.table_header import settings_of, stated_points
from rxdsp.formats.waveforms import FormatError, Wanted
from rxdsp.link import Array

_UNITS_KM = {
    "km": (r"kms?|kilomet(?:er|re)s?", 1.0),
    "m": (r"m|met(?:er|re)s?", 1e-3),
    "kft": (r"kft|kf|kilofeet", 0.3048),
    "ft": (r"ft|feet|foot", 3.048e-4),
    "mi": (r"mi|miles?", 1.609344),
    "yd": (r"yds?|yards?", 9.144e-4),
}
_DISTANCE = re.compile(r"dist|posi|range|length|locat|entfernung|l.nge|\b[xz]\b")
_LEVEL = re.compile(r"level|power|trace|loss|atten|ampl|scatter|pegel|niveau|db")
_NOT_LEVEL = re.compile(r"ref|slope|km|dist|baseline|noise")
_COUNTER = re.compile(r"\W*(no|nr|n|num|number|index|idx|point|sample|event|event\W*no)?\W*")
_EVENTS = re.compile(r"event|splice|reflect|cumul|section")
_MAX_RANGE_DB = 200
_MIN_POINTS, _MAX_EVENTS = 8, 100


@dataclass(frozen=True)
class _Column:
    place: int
    title: str
    values: Array

    @property
    def name(self) -> str:
        return f"column {self.place}" + (f" ({self.title!r})" if self.title else "")

    @property
    def words(self) -> str:
        return re.sub(r"(?<=[a-z])(?=[KM][a-z]*$)|_", " ", self.title).lower()

    @property
    def wavelength_nm(self) -> float | None:
        return _wavelength_nm(self.words)

    @property
    def is_counter(self) -> bool:
        return bool(np.all(np.diff(self.values) == 1) and _COUNTER.fullmatch(self.words))

    @property
    def unevenness(self) -> float:
        """Of its steps, against their mean. Infinite unless it only rises or only falls."""
        steps = np.diff(self.values) * np.sign(self.values[-1] - self.values[0])
        return float(steps.std() / steps.mean()) if steps.min() >= 0 and steps.any() else np.inf


def _wavelength_nm(text: str) -> float | None:
    if found := re.search(r"(1\.[3-6]\d*) ?[uµμ]m", text):
        return 1e3 * float(found[1])
    found = re.search(r"(?<![\d.])(850|1[3-6]\d\d)(?!\d)", text)
    return float(found[1]) if found else None


def _unit(text: str) -> str | None:
    words = re.findall(r"[a-z]+", re.sub(r"/\s*km", "" if "db" in text else " km", text))
    return next((name for word in words for name, (form, _) in _UNITS_KM.items() if re.fullmatch(form, word)), None)


def _titles(table: NumberTable) -> list[str]:
    """From the last row of the header, and the one before it if the last holds only units."""
    rows = [_words_by_column(table, row) for row in table.header if any(row)][-2:]
    rows = [row if all(row[1:]) and number(row[-1]) is None else [""] * len(row) for row in rows]
    if len(rows) == 2 and all(
        re.fullmatch(r"\W*(db\w?)?\W*", x.lower()) or _unit(x.lower()) == x.strip("()[]") for x in rows[1]
    ):
        return [f"{name} {unit}".strip() for name, unit in zip(*rows, strict=True)]
    return rows[-1] if rows else [""] * len(table.columns)


def _words_by_column(table: NumberTable, row: list[str]) -> list[str]:
    """Blanks also part a title from its unit, so between blanks the words are put together again."""
    cells = [cell.lstrip("#% ") if len(cell) > 1 else cell for cell in row]
    if table.delimiter is None:
        line = " ".join(cells).lstrip("#% ")
        splits = re.split(r"(?i) (?![(\[/]|(?:nm|db|km|m|ft|in)\b)", line), line.split()
        return next((cells for cells in splits if len(cells) == len(table.columns)), [""] * len(table.columns))
    return table.cells(cells)


def _distance(columns: list[_Column]) -> _Column:
    """By its title, and otherwise the most evenly spaced. A loss rises too, but not so evenly."""
    steady = [column for column in columns if np.isfinite(column.unevenness) and "db" not in column.words]
    titled = [column for column in steady if _DISTANCE.search(column.words) or _unit(column.words)]
    rising = [column for column in steady if column.values[-1] > column.values[0]]
    if not (titled or rising):
        raise FormatError("it is no OTDR trace. Give a .sor file, or plain numbers: distance, and level in dB")
    return titled[0] if titled else min(rising, key=lambda column: round(column.unevenness, 1))


def _level(columns: list[_Column], wavelength_nm: float, place: int | None) -> tuple[_Column, str | None]:
    """The column, and a doubt if another could be the level too."""
    if place is not None:
        if chosen := [column for column in columns if column.place == place]:
            return chosen[0], None
        raise FormatError(f"--column {place} is no level. Choose among {', '.join(c.name for c in columns)}")

    def rank(column: _Column) -> tuple[bool, bool, float]:
        off_nm = abs((column.wavelength_nm or wavelength_nm) - wavelength_nm)
        return bool(_NOT_LEVEL.search(column.words)), not (_LEVEL.search(column.words) or column.wavelength_nm), off_nm

    best = min(columns, key=rank)
    rivals = [column.name for column in columns if rank(column) == rank(best) and column is not best]
    return (
        best,
        f"{best.name} was compared, and {rivals[0]} could be the level too. Choose with --column." if rivals else None,
    )


def _unit_of(distance: _Column, notes: list[str]) -> tuple[str, bool]:
    """The unit, and whether the file states it. A range or a resolution in the header says nothing of the column."""
    stated = (_unit(note.partition("unit")[2]) for note in notes)
    if unit := _unit(distance.words) or next(filter(None, stated), None):
        return unit, True
    if re.search(r"[(\[]\s*\w+\s*[)\]]", distance.title):
        raise FormatError(f"the unit of {distance.name} is not known. Save the distance in {', '.join(_UNITS_KM)}")
    return "m" if distance.values.max() > 1000 else "km", False


def _is_event_table(distance: _Column, level: _Column, text: str) -> bool:
    """A trace has many even steps, and a level that moves one way along them."""
    if len(distance.values) > _MAX_EVENTS:
        return False
    trend = abs(np.corrcoef(distance.values, level.values)[0, 1])
    return (
        len(distance.values) < _MIN_POINTS or distance.unevenness > 0.2 or not trend > 0.5 or bool(_EVENTS.search(text))
    )


def _doubt_of_length(table: NumberTable, rows: int) -> str | None:
    """No refusal, since the header may count the points that were measured and not those that were exported."""
    if rows >= (points := stated_points(settings_of(table))):
        return None
    return f"It may be cut short: it has {rows:,} of the {points:,} points that it states. If so, export it again."


def _falling(values_db: Array) -> Array:
    """Levels as they are, and losses negated. They are told apart by the trace's first eighth, against what follows."""
    values_db = np.where(np.isfinite(values_db), values_db, np.nan)
    first_db, later_db = values_db[: len(values_db) // 8 + 1], values_db[len(values_db) // 8 : len(values_db) // 2 + 1]
    # A median ignores reflections, but also a fibre that is short beside the noise after it.
    average = np.nanmedian if 0 < np.mean(abs(np.diff(later_db))) < ROUGH_DB / 2 else np.nanmean
    return -values_db if average(first_db) < average(later_db) else values_db


def read_csv(path: Path, wavelength_nm: float, place: int | None) -> Trace:
    table = open_table(path)
    titles, notes = _titles(table), [" ".join(row).lower() for row in table.header]
    found = zip(table.columns, titles, table.load(Wanted()).real, strict=True)
    columns = [_Column(at + 1, title, values) for at, title, values in found]
    if holed := [c for c in columns if _DISTANCE.search(c.words) and not np.isfinite(c.values).all()]:
        raise FormatError(f"{holed[0].name} holds NaN or infinity. Remove those rows")
    if len(columns) > 2 and columns[0].is_counter:
        columns = columns[1:]
    distance = _distance(columns if len(columns) > 1 else [])
    level, doubt = _level([column for column in columns if column is not distance], wavelength_nm, place)
    if _is_event_table(distance, level, " ".join(titles).lower()):
        raise FormatError(
            f"it is an event table of {len(level.values)} rows, not a trace. Export the trace, or give the .sor file"
        )
    order = np.argsort(distance.values, kind="stable")
    level_db = _falling(level.values[order])
    if re.search(r"\b[munµ]?w\b|linear|counts", level.words) or np.ptp(level_db[~at_floor(level_db)]) > _MAX_RANGE_DB:
        raise FormatError(f"{level.name} is not in dB. Export the level in dB, or choose its column with --column")
    unit, stated = _unit_of(distance, notes)
    z_km = distance.values[order] * _UNITS_KM[unit][1]
    in_header = (_wavelength_nm(note) for note in notes if re.search(r"wavelength|lambda", note))
    reading = (
        f"distance in {unit}{'' if stated else ' (no unit is stated)'} from {distance.name}, level from {level.name}"
    )
    taken_nm = level.wavelength_nm or next(filter(None, in_header), None)
    doubt = " ".join(filter(None, [doubt, _doubt_of_length(table, len(z_km))])) or None
    return Trace(path.name, z_km, level_db, taken_nm, reading=reading, doubt=doubt)
