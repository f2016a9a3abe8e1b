"""Tektronix .wfm, versions 1 to 3, with FastFrame (Tektronix manual 077-0220)."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rxdsp.formats.waveforms import (
    ENVELOPE,
    FormatError,
    ScopeChannel,
    Wanted,
    Waveforms,
    damaged,
    field_at,
    read_bytes,
    read_codes,
    require_bytes,
    stated_interval_s,
)


class _HeaderOffsets(NamedTuple):
    vertical: int
    horizontal: int
    update: int


_VERSIONS = {
    b"001": _HeaderOffsets(166, 478, 766),
    b"002": _HeaderOffsets(168, 480, 768),
    b"003": _HeaderOffsets(168, 488, 784),
}
_TYPES = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")
_UPDATE_BYTES, _CURVE_BYTES = 24, 30
_NOT_VOLTS = {3: "a pixel map", 5: "a waveform database", 6: "digital channels"}
_MIN_MAX = 1


def _times_unix_s(path: Path, order: str, update: int, frames: int) -> list[float | None]:
    later = read_bytes(path, update + _UPDATE_BYTES + _CURVE_BYTES, _UPDATE_BYTES * (frames - 1))
    stamps = struct.iter_unpack(order + "12xdi", read_bytes(path, update, _UPDATE_BYTES) + later)
    return [whole + fraction if whole > 0 and 0 <= fraction <= 1 else None for fraction, whole in stamps]


def read(path: Path, wanted: Wanted) -> Waveforms:
    mark = read_bytes(path, 0, 10)
    order, version = "<" if mark[0] == 0x0F else ">", mark.partition(b"#")[2][:3]
    if version not in _VERSIONS:
        raise FormatError(f"it is .wfm version {version.decode('latin-1')!r}, and 1 to 3 are known. Save it as CSV")
    at = _VERSIONS[version]
    header = read_bytes(path, 0, at.update + _UPDATE_BYTES + _CURVE_BYTES)
    if content := _NOT_VOLTS.get(field_at(header, 122, order + "i")):
        raise FormatError(f"it holds {content}, not an analogue record. Save an analogue channel in sample mode")
    code, storage = struct.unpack_from(order + "II", header, at.vertical + 72)
    if code >= len(_TYPES) or np.dtype(_TYPES[code]).itemsize != header[15]:
        raise damaged(f"sample format {code} with {header[15]} bytes per point")
    dtype = np.dtype(order + _TYPES[code])
    first, end, stride = struct.unpack_from(order + "3I", header, at.update + _UPDATE_BYTES + 14)
    points, frames = (end - first) // dtype.itemsize, field_at(header, 72, order + "I") + 1
    wanted.check_size(points)
    start, stride = field_at(header, 16, order + "I") + first, max(stride, end)
    require_bytes(path, start + (frames - 1) * stride + points * dtype.itemsize)
    if frames > 1 and version != b"001" and field_at(header, 154, order + "H"):
        frames -= 1  # the last is a summary of the others, not a shot
    gain_v, offset_v = struct.unpack_from(order + "dd", header, at.vertical)
    interval_s = stated_interval_s(field_at(header, at.horizontal, order + "d"))

    def frame(number: int) -> list[ScopeChannel]:
        return [
            ScopeChannel(
                "waveform", read_codes(path, start + number * stride, dtype, points), interval_s, gain_v, offset_v
            )
        ]

    times_unix_s = _times_unix_s(path, order, at.update, frames)
    unusable = ENVELOPE if storage == _MIN_MAX else None
    return Waveforms("Tektronix .wfm", ["waveform"], frame, frames, {}, times_unix_s, unusable, frames=True)
