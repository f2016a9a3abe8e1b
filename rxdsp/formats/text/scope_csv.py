"""Waveforms as text: Keysight, Tektronix and LeCroy CSV, and plain columns."""

import re
from functools import cache
from pathlib import Path

import numpy as np

from rxdsp.formats.containers.variables import SECONDS, interval_of
from rxdsp.formats.names import channel_number, tokens
from rxdsp.formats.selection import select
from rxdsp.formats.text.cells import number
from rxdsp.formats.text.table import NumberTable, open_table
from rxdsp.formats.text.table_header import empty_rows, settings_of, stated, stated_points
from rxdsp.formats.waveforms import (
    ENVELOPE,
    FormatError,
    ScopeChannel,
    Wanted,
    Waveforms,
    axis_interval_s,
    lane_names,
    real_lanes,
    stated_interval_s,
)
from rxdsp.link import Array
from rxdsp.text import squashed

_TIME = re.compile(r"(?:t|time|times|timetags.*|xaxis|zeit|temps|seconds?)(?:in)?(s|sec|seconds?|ms|[uµμ]s|ns|ps)?\d?")
_UNIT = re.compile(r"|m?v|volts?|s|seconds?|[munp]s|a|amps?|w|sequence")


def _titles(table: NumberTable) -> tuple[list[str], list[str]]:
    """The name of each column and its unit, where the header gives them."""
    blank = [""] * len(table.columns)
    rows = [table.cells([cell.lstrip("#% ") for cell in row if cell != "#"]) for row in table.header if any(row)]
    rows = [row for row in rows if number(row[0]) is None or all(row)]
    units = rows.pop() if rows and rows[-1][-1] and all(_UNIT.fullmatch(squashed(x)) for x in rows[-1]) else blank
    if rows and all(rows[-1][1:]) and rows[-1][-1] and not re.search("[:=]", rows[-1][0]):
        worded = all(number(cell) is None or channel_number(cell) is not None for cell in rows[-1])
        if worded:
            return rows[-1], units
    numbered = (row for row in rows if all(number(cell) is None and channel_number(cell) for cell in row[1:] or row))
    return next((["", *row[1:]] if row[1:] else row for row in numbered), blank), units


def _axes(head: Array, titles: list[str]) -> list[int]:
    """The columns that count time or rows. One that holds a signal does not rise all the way."""
    axes: list[int] = []
    for at, title in enumerate(titles):
        column = head[:, at].real
        leading = at == len(axes) and (at == 0 or _is_index(head[:, at - 1].real))
        trailing = at == len(titles) - 1 and not axes and axis_interval_s(column) is not None
        rising = np.all(np.diff(column) >= 0) and (column[-1] > column[0] or (len(titles) - at) in (2, 3, 5))
        repeated = any(np.array_equal(column, head[:, axis].real) for axis in axes)
        named_lane = any(token.kind in ("channel", "lane") for token in tokens(title))
        if _TIME.fullmatch(squashed(title)) or (not named_lane and ((leading and rising) or trailing or repeated)):
            axes.append(at)
    return axes if len(axes) < len(titles) else axes[:-1]


def _is_index(column: Array) -> bool:
    return bool(np.all(np.diff(column) == 1))


def _interval_s(settings: dict[str, str], times: Array | None, title: str, unit: str) -> float | None:
    """The header's, unless the whole time column shows that it has been rounded or no longer holds."""
    header_s = next(filter(None, (interval_of(key, stated(settings, key)) for key in settings)), None)
    match = _TIME.fullmatch(squashed(title))
    unit = re.sub("[µμ]", "u", (match and match[1]) or squashed(unit))
    step = None if times is None or (_is_index(times) and unit not in ("ps", "ns")) else axis_interval_s(times)
    column_s = stated_interval_s(step and step * SECONDS.get(unit, 1.0))
    return column_s if column_s and (header_s is None or abs(column_s / header_s - 1) > 3e-4) else header_s


def _in_lane_order(columns: list[int], titles: list[str]) -> list[int]:
    """Columns titled CH2, CH1 or YQ, XI go by their titles, since a reference has no wiring to find."""
    found = [token for at in columns for token in tokens(titles[at])[:1]]
    if len({token.kind for token in found}) > 1 or len({token.order for token in found}) < len(columns):
        return columns
    return [at for _, at in sorted(zip((token.order for token in found), columns, strict=True))]


def _side_by_side(table: NumberTable, settings: dict[str, str]) -> dict[str, list[int]]:
    """Infiniium gives each segment columns of its own, and names their channels in its first row."""
    if "timesinceseg1" not in settings:
        return {}
    names = [cell for cell in next(row for row in table.header if any(row)) if cell]
    step = len(table.columns) // len(names) if len(names) > 1 else 1
    if len(table.columns) not in (len(names) + 1, 2 * len(names)):
        raise FormatError("its segments are laid out in a way that rxdsp does not know. Save it as .h5 or .bin")
    return {name: [1 + step * at for at, other in enumerate(names) if other == name] for name in names}


def _lanes(titles: list[str], axes: list[int], settings: dict[str, str]) -> dict[int, str]:
    """The name of each column of volts. An envelope beside its record is left out."""
    others = [at for at in range(len(titles)) if at not in axes]
    lanes = _in_lane_order([at for at in others if "peak" not in titles[at].lower()] or others, titles)
    source = settings.get("source") if len(lanes) == 1 else None
    return {at: titles[at] or source or f"Channel {place}" for place, at in enumerate(lanes, 1)}


def read(path: Path, wanted: Wanted) -> Waveforms:
    table = open_table(path)
    settings, (titles, units) = settings_of(table), _titles(table)
    segments = max(1, int(stated(settings, "segments", "fastframecount")))
    claimed = stated_points(settings)
    wanted.check_size(max(1, claimed))
    if segments > path.stat().st_size:
        raise FormatError(f"it is cut short: it claims {segments:,} segments. Save or copy it again")
    axes = _axes(table.head[: claimed if segments > 1 and claimed > 2 else None], titles)
    beside = _side_by_side(table, settings)
    layouts = [dict(zip(places, beside, strict=True)) for places in zip(*beside.values(), strict=False)]
    names = layouts[0] if layouts else _lanes(titles, axes, settings)

    @cache
    def columns() -> Array:
        values = table.load(wanted, segments)
        if values.shape[1] + empty_rows(table) < claimed * segments or (segments > 1 and values.shape[1] % segments):
            raise FormatError(
                f"it is cut short: {values.shape[1]:,} of the {claimed * segments:,} rows that its header states. "
                "Save or copy it again or, if you removed rows yourself, correct the header"
            )
        return values.reshape(len(values), segments, -1)

    def channels(segment: int) -> list[ScopeChannel]:
        values = columns()[:, 0 if layouts else segment]
        clock = next((at for at in axes if not _is_index(table.head[:, at].real)), axes[0] if axes else 0)
        interval_s = _interval_s(settings, values[clock].real if axes else None, titles[clock], units[clock])
        return [
            lane
            for at, name in (layouts[segment] if layouts else names).items()
            for lane in real_lanes(name, values[at], interval_s)
        ]

    mode = " ".join([*names.values(), *(settings.get(key, "") for key in ("ptfmt", "pointformat", "type"))])
    waveforms = Waveforms(
        "text table",
        [lane for name in names.values() for lane in lane_names(name, np.iscomplexobj(table.head))],
        channels,
        len(layouts) or segments,
        {"instrument": settings.get("model") or settings.get("modelnumber") or settings.get("frame")},
        unusable=ENVELOPE if re.search(r"\benv|peak", mode.lower()) else None,
        count_rows=None if claimed else table.count_rows,
    )
    return select(waveforms, wanted)
