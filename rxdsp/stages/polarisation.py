"""Separates the polarisations, and puts the capture on the transmitter's clock, sample for sample with the pattern."""

import math

import numpy as np

from rxdsp.config.estimation import ReceiverSettings
from rxdsp.dsp.recovery.polarisation import demultiplex
from rxdsp.errors import CaptureError, MismatchError
from rxdsp.link import Array
from rxdsp.packet import Packet
from rxdsp.stages.common import ConfiguredStage, launch_of, naming_reference, passed_on, quiet_field, received

USUAL_ERROR_RATE = ReceiverSettings().max_symbol_error_rate


class Polarisation(ConfiguredStage):
    def warm_up(self) -> None:
        demultiplex(quiet_field(), quiet_field(), 0, 0)

    def process(self, packet: Packet) -> Packet:
        if self.signal.blind:
            packet = self._with_decisions(packet)
        meta, waveform = packet.meta, self.reference(packet).waveform(launch_of(packet.meta))
        field, anchor = received(packet), meta["anchor"]
        if not meta["repeats"]:
            field, anchor = _one_pass(field, anchor, meta["position"] % waveform.shape[1], waveform.shape[1])
        with naming_reference(packet):
            aligned = demultiplex(field, waveform, anchor, meta["position"] % waveform.shape[1])
            doubts = _period_doubts(aligned.missing_symbols, waveform.shape[1] // 2) if meta["repeats"] else {}
        beta2 = meta["beta2_ps2"] + 2 * aligned.curve_rad / (4e-12 * math.pi * self.baud_hz) ** 2
        quality = {
            "clock_ppm": aligned.clock_ppm,
            "dgd_ps": aligned.dgd_samples / (2e-12 * self.baud_hz),
            "doubts": doubts,
        }
        found = {"start": aligned.start, "beta2_ps2": beta2, "missing_symbols": bool(doubts)}
        return passed_on(packet, found, quality, field=aligned.field)

    def _with_decisions(self, packet: Packet) -> Packet:
        from rxdsp.dsp.decisions.decide import decide

        decided = decide(received(packet), self.signal.modulation, self.signal.roll_off)
        meta = {"anchor": decided.anchor, "position": decided.position, "conjugate": [False] * len(decided.symbols)}
        meta |= {"noise_gain": decided.noise_gain, "hidden_share": decided.hidden_share, "repeats": False}
        quality = {"symbol_error_rate": decided.error_rate, "traffic_fraction": float(decided.traffic.mean())}
        doubts = {"doubts": self._error_doubts(decided.error_rate)}
        return passed_on(packet, meta, quality | doubts, sent=decided.symbols, traffic=decided.traffic.view(np.uint8))

    def _error_doubts(self, rate: float) -> dict[str, str]:
        """Wrong decisions bias a profile. The receiver's own figures bear more of them."""
        said = f"The symbol error rate is about {rate:.1%}"
        if self.config.link.spans and rate > self.config.receiver.max_symbol_error_rate:
            raise CaptureError(
                f"{said}, too high for blind mode: the profile would be biased. Check signal.modulation, raise the "
                "SNR, or give the sent symbols as signal.reference. With no spans, a run gives the receiver's figures."
            )
        biased = f"{said}. A blind profile reads low at this rate; give the sent symbols as signal.reference."
        return {"error_rate": biased} if rate > USUAL_ERROR_RATE else {}


def _period_doubts(missing: int, count: int) -> dict[str, str]:
    said = (
        f"The capture repeats every {count + missing:,} symbols, and signal.reference has {count:,}: it is "
        f"{abs(missing)} {'short' if missing > 0 else 'too long'}. Check its ends, and save exactly one period."
    )
    if abs(missing) > 1:
        raise MismatchError(said)
    return (
        {"period": f"{said} Until then the clock and the SNR read wrong, and the profile is noisier."}
        if missing
        else {}
    )


def _one_pass(field: Array, anchor: float, position: float, points: int) -> tuple[Array, float]:
    """The part of the stream that a reference covers, when it does not repeat."""
    margin = 256 + points // 5000  # room for the clock's drift
    first, last = max(0, round(anchor - position) + margin), round(anchor - position) + points - margin
    return received(Packet({}, {"field": field[:, first:last]})), anchor - first
