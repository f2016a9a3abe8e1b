"""What the stages share: the pattern, and how a packet is passed on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rxdsp.config import Config
from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.errors import CaptureError, MismatchError
from rxdsp.link import Array
from rxdsp.packet import Packet
from rxdsp.receiver.references import pattern_of, reference_note

# A reference that is not the run's one pattern travels with its capture, as these arrays.
OWN_REFERENCE = ("sent", "waveform", "traffic")


@contextmanager
def naming_reference(packet: Packet) -> Iterator[None]:
    """Say how the reference was read, where it may be at fault."""
    try:
        yield
    except MismatchError as error:
        if description := packet.meta["quality"].get("reference"):
            raise CaptureError(f"{error} {reference_note(description, packet.meta['hint'])}") from None
        raise CaptureError(
            "The decisions do not hold over the whole capture. Check that the light is steady, then "
            "signal.modulation and the SNR, or give the sent symbols as signal.reference."
        ) from None


def launch_of(meta: dict[str, Any]) -> Launch:
    return Launch(tuple(meta["conjugate"]), meta["delay_symbols"])


def received(packet: Packet, name: str = "field") -> Array:
    """Always read-only, so that a kernel is compiled once whether or not the array came off a socket."""
    array = np.ascontiguousarray(packet.arrays[name]).view()
    array.flags.writeable = False
    return array


def passed_on(packet: Packet, meta: dict[str, Any], quality: dict[str, Any], **arrays: Array | None) -> Packet:
    """`packet` with more findings and doubts, and with arrays replaced, or dropped where None."""
    merged = {name: array for name, array in (packet.arrays | arrays).items() if array is not None}
    earlier = packet.meta.get("quality", {})
    doubts = earlier.get("doubts", {}) | quality.get("doubts", {})
    return Packet(packet.meta | meta | {"quality": earlier | quality | {"doubts": doubts}}, merged)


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
        """The rows of the pattern that the capture chose, or the symbols that travel with it."""
        if "sent" not in packet.arrays:
            return pattern_of(self.signal, packet.meta["rows"])
        sent, waveform = packet.arrays["sent"], packet.arrays.get("waveform")
        return Reference(sent, self.baud_hz, self.signal.roll_off, packet.meta["repeats"], waveform)
