"""Keysight (Agilent) .bin: a file header, then for each waveform a header and its buffers."""

import struct
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rxdsp.formats.selection import select
from rxdsp.formats.waveforms import (
    ENVELOPE,
    FormatError,
    ScopeChannel,
    Wanted,
    Waveforms,
    c_string,
    damaged,
    field_at,
    read_bytes,
    read_codes,
    require_bytes,
    stated_interval_s,
)

_NORMAL, _MAXIMA, _MINIMA = 1, 2, 3
_HERTZ = 6


class _Buffer(NamedTuple):
    kind: int
    start: int
    size: int


def _buffers(path: Path, start: int, count: int, wide: bool) -> list[_Buffer]:
    buffers = []
    for _ in range(count):
        header_size, kind = struct.unpack("<ih", read_bytes(path, start, 6))
        if header_size < 12:
            raise damaged(f"a buffer header of {header_size} bytes")
        size = int.from_bytes(read_bytes(path, start + 8, 8 if wide and header_size >= 16 else 4), "little")
        buffers.append(_Buffer(kind, start + header_size, size))
        start += header_size + size
        require_bytes(path, start)
    return buffers


def read(path: Path, wanted: Wanted) -> Waveforms:
    """Records with the same label are that channel's segments. Logic records and spectra are left out."""
    wide = read_bytes(path, 2, 2) == b"03"
    start = 16 if wide else 12
    records: dict[str, list[tuple[bytes, _Buffer]]] = defaultdict(list)
    for _ in range(field_at(read_bytes(path, start - 4, 4), 0, "<I")):
        header = read_bytes(path, start, 128)
        header_size, _, count, points = struct.unpack_from("<iiiI", header)
        if header_size < 128 or not 1 <= count <= 16:
            raise damaged(f"a waveform header of {header_size} bytes with {count} buffers")
        wanted.check_size(points)
        buffers = _buffers(path, start + header_size, count, wide)
        start = buffers[-1].start + buffers[-1].size
        if buffers[0].kind in (_NORMAL, _MAXIMA, _MINIMA) and field_at(header, 48, "<i") != _HERTZ:
            wanted.check_size(buffers[0].size // 4)
            records[c_string(header[112:128]) or str(len(records) + 1)].append((header, buffers[0]))
    if not records:
        raise FormatError("it holds no analogue waveform. Save it again with the channels switched on")

    def channel(name: str, segment: int) -> ScopeChannel:
        header, buffer = records[name][segment]
        volts = read_codes(path, buffer.start, np.dtype("<f4"), buffer.size // 4)
        return ScopeChannel(name, volts, stated_interval_s(field_at(header, 32, "<d")))

    firsts = [segments[0] for segments in records.values()]
    waveforms = Waveforms(
        "Keysight .bin",
        list(records),
        lambda segment: [channel(name, segment) for name in records],
        min(map(len, records.values())),
        {"instrument": c_string(firsts[0][0][88:112])},
        unusable=ENVELOPE if any(buffer.kind != _NORMAL for _, buffer in firsts) else None,
    )
    return select(waveforms, wanted)
