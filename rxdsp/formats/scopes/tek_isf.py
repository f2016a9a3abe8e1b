"""Tektronix .isf: the text of a waveform preamble, then a curve. Any later curve is left out."""

import re
from pathlib import Path

import numpy as np

from rxdsp.formats.waveforms import (
    ENVELOPE,
    FormatError,
    ScopeChannel,
    Wanted,
    Waveforms,
    damaged,
    read_codes,
    read_head,
    require_bytes,
    stated_interval_s,
)
from rxdsp.link import Array

_SHORT_KEYS = ("BYT_N", "BN_F", "BYT_O", "NR_P", "PT_F", "XIN", "YMU", "YOF", "YZE", "ENC")
_KINDS = {"RI": "i", "RP": "u", "FP": "f"}


def _preamble(text: str) -> dict[str, str]:
    fields = {}
    for item in re.sub(r'"[^"]*"', "", text).upper().split(";"):
        key, _, value = item.strip().partition(" ")
        for short in _SHORT_KEYS:
            if key.rpartition(":")[2].startswith(short):
                fields[short] = value.strip()
    if missing := [key for key in ("YMU", "XIN") if key not in fields]:
        raise damaged(f"its preamble has no {missing[0]}")
    return fields


def _block(path: Path, head: bytes, start: int, fields: dict[str, str], wanted: Wanted) -> tuple[int, str, int]:
    """The start, type and count of the samples in the block at `start`."""
    digits, width = int(head[start + 1 : start + 2], 16), int(fields.get("BYT_N", "2"))
    order = "<" if fields.get("BYT_O", "MSB").startswith("L") else ">"
    size = int(head[start + 2 : start + 2 + digits]) if digits else int(fields["NR_P"]) * width
    wanted.check_size(size // width)
    require_bytes(path, start + 2 + digits + size)
    return start + 2 + digits, f"{order}{_KINDS[fields.get('BN_F', 'RI')]}{width}", size // width


def read(path: Path, wanted: Wanted) -> Waveforms:
    head = read_head(path, 1 << 14)
    curve = re.search(rb"(?i)[:;]\s*CURVE?\s+(?=\S)", head)
    if curve is None:
        raise FormatError("it is cut short: no curve follows the preamble. Save or copy it again")
    fields = _preamble(head[: curve.start()].decode("latin-1"))
    block = _block(path, head, curve.end(), fields, wanted) if head[curve.end()] == ord("#") else None
    if block is None:
        wanted.check_size(int(fields["NR_P"]))

    def codes() -> Array:
        if block:
            return read_codes(path, block[0], np.dtype(block[1]), block[2])
        values = np.array(re.split(rb"[;\n]", path.read_bytes()[curve.end() :])[0].split(b","), np.float32)
        if len(values) < int(fields["NR_P"]):
            raise FormatError(f"it is cut short: {len(values)} of {fields['NR_P']} points. Save or copy it again")
        return values

    gain_v, interval_s = float(fields["YMU"]), stated_interval_s(float(fields["XIN"]))
    offset_v = float(fields.get("YZE", 0)) - gain_v * float(fields.get("YOF", 0))
    return Waveforms(
        "Tektronix .isf",
        ["waveform"],
        lambda _: [ScopeChannel("waveform", codes(), interval_s, gain_v, offset_v)],
        unusable=ENVELOPE if fields.get("PT_F", "Y").startswith("ENV") else None,
    )
