"""LeCroy .trc, and the same bytes as the scope sends them (templates LECROY_2_x and LECROY_1_0)."""

import struct
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rxdsp.formats.waveforms import (
    ENVELOPE,
    EQUIVALENT_TIME,
    FormatError,
    ScopeChannel,
    Wanted,
    Waveforms,
    c_string,
    damaged,
    field_at,
    read_bytes,
    read_codes,
    read_head,
    require_bytes,
    stated_interval_s,
)
from rxdsp.link import Array


class _DescriptorOffsets(NamedTuple):
    samples_size: int
    model: int
    points: int
    segments: int
    gain: int
    offset: int
    interval: int
    stamp: int
    record_type: int
    source: int
    first_source: int


_CURRENT = _DescriptorOffsets(60, 76, 116, 144, 156, 160, 176, 296, 316, 344, 0)
_FIRST = _DescriptorOffsets(48, 56, 92, 108, 120, 290, 134, 250, 270, 296, 1)
_UNUSABLE = {1: EQUIVALENT_TIME, 8: EQUIVALENT_TIME, 6: ENVELOPE, 9: ENVELOPE}  # by RECORD_TYPE


@dataclass(frozen=True)
class Descriptor:
    """A WAVEDESC block. Places are in bytes from its start, and `points` counts one segment."""

    name: str
    model: str
    dtype: np.dtype[Any]
    points: int
    segments: int
    valid: slice
    samples_start: int
    times_start: int | None
    gain_v: float
    offset_v: float
    interval_s: float | None
    time_unix_s: float | None
    unusable: str | None

    def channel(self, codes: Array) -> ScopeChannel:
        return ScopeChannel(self.name, codes[self.valid], self.interval_s, self.gain_v, self.offset_v)


def _stamp_unix_s(block: bytes, order: str, offset: int) -> float | None:
    """The scope's clock has no time zone, so it is taken as this computer's."""
    seconds, minute, hour, day, month, year = struct.unpack_from(order + "d4BH", block, offset)
    try:
        return datetime(year, month, day, hour, minute).timestamp() + seconds if 0 <= seconds < 61 else None
    except (ValueError, OverflowError, OSError):
        return None


def parse_descriptor(block: bytes, wanted: Wanted) -> Descriptor:
    at = _FIRST if block[16:26] == b"LECROY_1_0" else _CURRENT
    if len(block) < at.source + 2:
        raise FormatError("it is cut short, inside its descriptor. Save or copy it again")
    order = "<" if block[34] else ">"
    dtype = np.dtype(order + ("i2" if field_at(block, 32, order + "H") else "i1"))
    sections = struct.unpack_from(f"{order}{(at.samples_size - 36) // 4}I", block, 36)
    total, _, first, last = struct.unpack_from(order + "IIii", block, at.points)
    segments = max(1, field_at(block, at.segments, order + "i"))
    wanted.check_size(total // segments)
    if total * dtype.itemsize > field_at(block, at.samples_size, order + "I") or sections[0] < at.source:
        raise damaged(f"its descriptor gives {total:,} points and too few bytes for them")
    times_place = 3 if at is _CURRENT else 2
    source = field_at(block, at.source, order + "h") - at.first_source
    return Descriptor(
        name=f"C{source + 1}" if 0 <= source < 8 else "waveform",
        model=c_string(block[at.model : at.model + 16]),
        dtype=dtype,
        points=total // segments,
        segments=segments,
        valid=slice(first, last + 1) if segments == 1 and 0 <= first < last < total else slice(None),
        samples_start=sum(sections),
        times_start=sum(sections[:times_place]) if sections[times_place] >= 16 * segments else None,
        gain_v=field_at(block, at.gain, order + "f"),
        offset_v=-field_at(block, at.offset, order + "f"),
        interval_s=stated_interval_s(field_at(block, at.interval, order + "f")),
        time_unix_s=_stamp_unix_s(block, order, at.stamp),
        unusable=_UNUSABLE.get(field_at(block, at.record_type, order + "H")),
    )


def read(path: Path, wanted: Wanted) -> Waveforms:
    head = read_head(path, 512)
    base = head.index(b"WAVEDESC")
    found = parse_descriptor(head[base:], wanted)
    start, stride = base + found.samples_start, found.points * found.dtype.itemsize
    require_bytes(path, start + found.segments * stride)
    delays_s = [0.0]
    if found.times_start is not None:
        table = read_bytes(path, base + found.times_start, 16 * found.segments)
        delays_s = np.nan_to_num(np.frombuffer(table, "<f8" if head[base + 34] else ">f8")[::2]).tolist()
    return Waveforms(
        "LeCroy .trc",
        [found.name],
        lambda segment: [found.channel(read_codes(path, start + segment * stride, found.dtype, found.points))],
        found.segments,
        {"instrument": found.model},
        [found.time_unix_s + delay_s for delay_s in delays_s] if found.time_unix_s else (),
        found.unusable,
    )
