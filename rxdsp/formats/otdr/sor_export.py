"""A profile as an OTDR trace: Telcordia SR-4731 (.sor), version 2."""

import binascii
import math
import struct
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rxdsp import __version__
from rxdsp.errors import RxdspError
from rxdsp.formats.otdr.compare import signal_wavelength_nm
from rxdsp.formats.otdr.sor import C_KM_S
from rxdsp.result import ProfileData

# The format holds times. A reader divides by this again, so no distance depends on it.
GROUP_INDEX = 1.468
KM_PER_TICK = 1e-10 * C_KM_S / GROUP_INDEX
POINTS_A_CELL, LONGEST_SPACING_KM = 4, 0.25
FLOOR, VERSION = 0xFFFF, 200


def to_sor(profile: ProfileData) -> bytes:
    """The trace is the power below its peak. Gains are events of negative loss, and the link's end is the fibre's."""
    if not profile.spans or not np.isfinite(profile.power_dbm).any():
        raise RxdspError("This run has no powers to export: it has no profile, or that of the correlation method.")
    length_km, top_dbm = profile.spans[-1]["end_km"], math.ceil(np.nanmax(profile.power_dbm))
    spacing = round(1e4 * min(np.median(np.diff(profile.edges_km)) / POINTS_A_CELL, LONGEST_SPACING_KM) / KM_PER_TICK)
    z_km = np.arange(0, length_km + 1e-4 * spacing * KM_PER_TICK, 1e-4 * spacing * KM_PER_TICK)
    below_db = top_dbm - np.interp(z_km, profile.z_km, profile.power_dbm)
    codes = np.clip(np.nan_to_num(np.rint(1e3 * below_db), nan=FLOOR), 0, FLOOR).astype("<u2")
    return _file(
        {
            "GenParams": _general(profile, top_dbm),
            "SupParams": _texts("rxdsp", "power profile estimation", "", "", "", __version__, ""),
            "FxdParams": _fixed(profile, spacing, len(codes), length_km),
            "KeyEvents": _key_events(profile, length_km),
            "DataPts": struct.pack("<IHIH", len(codes), 1, len(codes), 1000) + codes.tobytes(),
            "Cksum": bytes(2),
        }
    )


def _texts(*texts: str) -> bytes:
    """Each ends in a zero, so it may hold none. Readers take Latin-1."""
    return b"".join(text.replace("\0", " ").encode("latin-1", "replace") + b"\0" for text in texts)


def _file(blocks: Mapping[str, bytes]) -> bytes:
    """A map, and then the blocks under their names. The last two bytes are the CRC-16 of all before them."""
    named = {name: _texts(name) + content for name, content in blocks.items()}
    index = b"".join(_texts(name) + struct.pack("<HI", VERSION, len(block)) for name, block in named.items())
    head = _texts("Map") + struct.pack("<HIH", VERSION, 12 + len(index), 1 + len(named))
    body = (head + index + b"".join(named.values()))[:-2]
    return body + struct.pack("<H", binascii.crc_hqx(body, 0xFFFF))


def _ticks(z_km: float) -> int:
    return round(z_km / KM_PER_TICK)


def _millis(value: float) -> int:
    """As far as 16 bits hold them."""
    return int(np.clip(round(1e3 * value), -0x8000, 0x7FFF))


def _general(profile: ProfileData, top_dbm: int) -> bytes:
    route, types = profile.settings.get("route", {}), {span.get("fibre_type") for span in profile.spans}
    sites = route.get("sites") or [""]
    fibre = next((number for number in range(652, 656) if types == {f"G.{number}"}), 0)
    comment = f"Not an OTDR: the signal's own power, estimated by rxdsp. 0 dB is {top_dbm} dBm."
    return b"".join(
        [
            b"EN" + _texts(route.get("name", ""), ""),
            struct.pack("<HH", fibre, round(signal_wavelength_nm(profile) or 0)),
            _texts(sites[0], sites[-1], "") + b"CC" + struct.pack("<ii", 0, 0),
            _texts("", " ".join([comment, *profile.warnings])),
        ]
    )


def _fixed(profile: ProfileData, spacing: int, points: int, length_km: float) -> bytes:
    """The pulse is the one that would resolve as much. No backscatter is measured, so its coefficient is 0."""
    when_s = min(int(profile.time_unix_s or time.time()), 0xFFFFFFFF)
    pulse_ns = min(round(0.2 * _ticks(profile.resolution_km or profile.step_km or 0)), 0x7FFF)
    return b"".join(
        [
            struct.pack("<I2sHii", when_s, b"km", round(10 * (signal_wavelength_nm(profile) or 0)), 0, 0),
            struct.pack("<HHIII", 1, pulse_ns, spacing, points, round(1e5 * GROUP_INDEX)),
            struct.pack("<HIHIii", 0, profile.captures_averaged, 0, _ticks(length_km), 0, 0),
            struct.pack("<HhHHHH2s4i", FLOOR, 1000, 0, 0, 0, 0, b"ST", 0, 0, 0, 0),
        ]
    )


def _steps(profile: ProfileData) -> Iterator[tuple[float, float, str]]:
    """The place, loss and comment of each event that is a step in power."""
    for event in profile.events:
        if name := next((name for name in ("loss", "gain") if event.get(f"{name}_db") is not None), None):
            size_db, sigma_db = event[f"{name}_db"], event.get(f"{name}_sigma_db") or 0
            comment = f"{event['kind']} {size_db:.2f} +- {max(sigma_db, 0.01):.2f} dB"
            yield event["z_km"], size_db if name == "loss" else -size_db, comment


def _span_before(profile: ProfileData, z_km: float) -> Mapping[str, Any]:
    return next((span for span in profile.spans if z_km < span["end_km"] + (profile.step_km or 0)), profile.spans[-1])


def _key_events(profile: ProfileData, length_km: float) -> bytes:
    steps = [*_steps(profile), (length_km, 0.0, "end of the link")]
    times = [0, *(_ticks(z_km) for z_km, _, _ in steps), _ticks(length_km)]
    rows = [struct.pack("<H", len(steps))]
    for number, (z_km, loss_db, comment) in enumerate(steps, 1):
        before, here, after = times[number - 1 : number + 2]
        slope, code = (
            _span_before(profile, z_km)["loss_db_per_km"] or 0.0,
            b"0E9999LS" if number == len(steps) else b"0F9999LS",
        )
        rows.append(struct.pack("<HIhhi8s", number, here, _millis(slope), _millis(loss_db), 0, code))
        rows.append(struct.pack("<5i", before, here, here, after, here) + _texts(comment))
    total_db = sum(span.get("total_loss_db") or 0 for span in profile.spans)
    return b"".join(rows) + struct.pack("<iiiHii", round(1e3 * total_db), 0, times[-1], 0, 0, times[-1])
