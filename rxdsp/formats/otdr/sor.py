"""OTDR traces in Telcordia SR-4731 (.sor), versions 1 and 2. The checksum is ignored: vendors disagree on it."""

import io
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rxdsp.formats.waveforms import FormatError, damaged, read_head
from rxdsp.link import Array

C_KM_S = 299792.458
_MAX_BYTES = 1 << 26


@dataclass(frozen=True)
class Trace:
    """One-way level against distance from the start of the fibre under test; NaN at the instrument's floor.

    For a table, `reading` says which columns were taken, and `doubt` why that may be wrong.
    """

    name: str
    z_km: Array
    level_db: Array
    wavelength_nm: float | None = None
    end_km: float | None = None
    events_km: tuple[float, ...] = ()
    group_index: float | None = None
    format_version: int | None = None
    reading: str | None = None
    doubt: str | None = None


class _Block(io.BytesIO):
    def take(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack("<" + layout, self.read(struct.calcsize("<" + layout)))

    def text(self) -> str:
        text, end, _ = self.getvalue()[self.tell() :].partition(b"\0")
        self.seek(len(text) + len(end), io.SEEK_CUR)
        return text.decode("latin-1")


def is_sor(path: Path) -> bool:
    return b"GenParams\0" in read_head(path, 64)


def _blocks(raw: bytes) -> tuple[int, dict[str, _Block]]:
    """Version 2 repeats each block's name at its start."""
    version = 2 if raw.startswith(b"Map\0") else 1
    index = _Block(raw[4 * (version - 1) : 1 << 14])
    _, start, count = index.take("HIH")
    blocks: dict[str, _Block] = {}
    for _ in range(min(count - 1, 256)):
        name, (_, size) = index.text(), index.take("HI")
        if start + size > len(raw) and name in ("GenParams", "FxdParams", "DataPts", "KeyEvents"):
            raise FormatError(f"it is cut short, in its {name} block. Copy it again")
        blocks.setdefault(name, _Block(raw[start + (len(name) + 1) * (version - 1) : start + size]))
        start += size
    if missing := {"GenParams", "FxdParams", "DataPts"} - set(blocks):
        raise damaged(f"it has no {min(missing)} block")
    return version, blocks


def _general(block: _Block, version: int) -> tuple[int, int]:
    """The nominal wavelength in nm, and the user's offset (a launch cable) in 100 ps."""
    block.take("2s"), block.text(), block.text()
    *_, wavelength_nm = block.take("H" * version)
    block.text(), block.text(), block.text()
    return wavelength_nm, block.take("2si")[1]


def _fixed(block: _Block, version: int) -> tuple[int, int, float]:
    """The time of the first point after the front panel in 100 ps, the spacing in 10 fs, and the group index."""
    first, pulses = block.take("8xiH" if version == 1 else "8xi4xH")
    if pulses != 1:
        raise FormatError(f"it joins {pulses} pulse widths. Save a trace of one pulse width, or export it as CSV")
    spacing, index, front_panel = block.take("2xI4xI10xi" if version == 1 else "2xI4xI16xi")
    if not spacing or not 1e5 <= index <= 3e5:
        raise damaged(f"a point spacing of {spacing} and a group index of {index / 1e5}")
    return first or -front_panel, spacing, index / 1e5


def _events(block: _Block | None, version: int) -> list[tuple[int, bytes]]:
    events = []
    for _ in range(block.take("H")[0] if block else 0):
        assert block is not None
        events.append(block.take("2xi8x8s" if version == 1 else "2xi8x8s20x"))
        block.text()
    return events


def read_sor(path: Path) -> Trace:
    version, blocks = _blocks(read_head(path, _MAX_BYTES))
    wavelength_nm, user_offset = _general(blocks["GenParams"], version)
    first, spacing, index = _fixed(blocks["FxdParams"], version)
    points, scale = blocks["DataPts"].take("6xIH")
    codes = np.frombuffer(blocks["DataPts"].read(2 * points), "<u2")
    if len(codes) < max(points, 2):
        raise damaged(f"it holds {len(codes):,} of {points:,} points")
    km_per_tick = 1e-10 * C_KM_S / index
    events = _events(blocks.get("KeyEvents"), version)
    return Trace(
        name=path.name,
        z_km=(first - user_offset + 1e-4 * spacing * np.arange(points)) * km_per_tick,
        level_db=np.where(codes == 0xFFFF, np.nan, -1e-6 * scale * codes),
        wavelength_nm=wavelength_nm / 10 if wavelength_nm > 5000 else float(wavelength_nm),
        end_km=next((time * km_per_tick for time, kind in events if kind[1:2] in (b"E", b"D")), None),
        events_km=tuple(time * km_per_tick for time, _ in events),
        group_index=index,
        format_version=version,
    )
