"""Separates the polarisations, and puts the capture on the transmitter's clock, sample for sample with the pattern."""

import math

from rxdsp.dsp.polarisation import demultiplex
from rxdsp.link import Array, dispersion_ps_nm
from rxdsp.packet import Packet
from rxdsp.stages.common import ConfiguredStage, launch_of, passed_on, quiet_field, received


class Polarisation(ConfiguredStage):
    def warm_up(self) -> None:
        demultiplex(quiet_field(), quiet_field(), 0, 0)

    def process(self, packet: Packet) -> Packet:
        if self.signal.blind:
            packet = self._with_decisions(packet)
        meta, waveform = packet.meta, self.reference(packet).waveform(launch_of(packet.meta))
        field, anchor = received(packet), meta["anchor"]
        if self.signal.blind or not self.signal.reference_repeats:
            field, anchor = _one_pass(field, anchor, meta["position"] % waveform.shape[1], waveform.shape[1])
        aligned = demultiplex(field, waveform, anchor, meta["position"] % waveform.shape[1])
        beta2 = meta["beta2_ps2"] + 2 * aligned.curve_rad / (4e-12 * math.pi * self.baud_hz) ** 2
        quality = {
            "clock_ppm": aligned.clock_ppm,
            "dgd_ps": aligned.dgd_samples / (2e-12 * self.baud_hz),
            "dispersion_ps_nm": dispersion_ps_nm(beta2, self.signal.carrier_thz),
        }
        return passed_on(packet, {"start": aligned.start, "beta2_ps2": beta2}, quality, field=aligned.field)

    def _with_decisions(self, packet: Packet) -> Packet:
        from rxdsp.dsp.decisions import decide

        limit = self.config.receiver.max_symbol_error_rate
        decided = decide(received(packet), self.signal.modulation, self.signal.roll_off, limit)
        meta = {"anchor": decided.anchor, "position": decided.position, "conjugate": [False] * len(decided.symbols)}
        meta |= {"noise_gain": decided.noise_gain, "hidden_share": decided.hidden_share}
        return passed_on(packet, meta, {"symbol_error_rate": decided.error_rate}, decisions=decided.symbols)


def _one_pass(field: Array, anchor: float, position: float, points: int) -> tuple[Array, float]:
    """The part of the stream that a reference covers, when it does not repeat."""
    margin = 256 + points // 5000  # room for the clock's drift
    first, last = max(0, round(anchor - position) + margin), round(anchor - position) + points - margin
    return received(Packet({}, {"field": field[:, first:last]})), anchor - first
