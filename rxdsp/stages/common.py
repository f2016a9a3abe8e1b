"""What the stages share: the pattern, and how a packet is passed on."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from rxdsp.config import Config
from rxdsp.config.optics import Signal
from rxdsp.dsp.reference import Launch, Reference, checked_symbols, symbols_from_waveform
from rxdsp.formats.reference import load_reference
from rxdsp.link import Array
from rxdsp.packet import Packet


def pattern_of(signal: Signal) -> Reference:
    """The pattern that the config names. Stages in one process share it, until the file changes."""
    path = Path(signal.reference)
    return _load(signal, (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None)


@lru_cache(1)
def _load(signal: Signal, version: object) -> Reference:
    symbols = load_reference(Path(signal.reference), signal.reference_variable)
    if signal.reference_rate_gsps:
        symbols = symbols_from_waveform(symbols, signal.reference_rate_gsps * 1e9, signal.baud_hz, signal.roll_off)
    return Reference(checked_symbols(symbols), signal.baud_hz, signal.roll_off)


def launch_of(meta: dict[str, Any]) -> Launch:
    return Launch(tuple(meta["conjugate"]), meta["delay_symbols"])


def received(packet: Packet, name: str = "field") -> Array:
    """Always read-only, so that a kernel is compiled once whether or not the array came off a socket."""
    array = np.ascontiguousarray(packet.arrays[name]).view()
    array.flags.writeable = False
    return array


def passed_on(packet: Packet, meta: dict[str, Any], quality: dict[str, Any], **arrays: Array | None) -> Packet:
    """`packet` with more findings, and with arrays replaced, or dropped where None."""
    merged = {name: array for name, array in (packet.arrays | arrays).items() if array is not None}
    return Packet(packet.meta | meta | {"quality": packet.meta.get("quality", {}) | quality}, merged)


def quiet_field(points: int = 1 << 16) -> Array:
    """A read-only noise field for compiling kernels."""
    field = np.random.default_rng(0).standard_normal((2, 2 * points), np.float32).view(np.complex64)
    field.flags.writeable = False
    return field


class ConfiguredStage:
    def __init__(self, config: Config) -> None:
        self.config, self.signal, self.baud_hz = config, config.signal, config.signal.baud_hz
        self.beta3 = config.link.beta3_ps3(config.signal.carrier_thz)

    def warm_up(self) -> None:
        """Nothing to compile."""

    def reference(self, packet: Packet) -> Reference:
        """The pattern, or in blind mode the decisions that travel with the capture."""
        if self.signal.blind:
            return Reference(packet.arrays["decisions"], self.baud_hz, self.signal.roll_off)
        return pattern_of(self.signal)
