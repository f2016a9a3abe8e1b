"""Removes the lasers' phase, measures the constellation, and holds the capture against its reference."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from rxdsp.dsp.recovery.phase import Recovered, recover
from rxdsp.dsp.recovery.quality import SYMBOLS, constellation, middle
from rxdsp.dsp.reference.pattern import Reference
from rxdsp.link import Array, dispersion_ps_nm, spread_s
from rxdsp.packet import Packet
from rxdsp.ppe.forward import probe
from rxdsp.receiver import verdict
from rxdsp.receiver.orientation import orient
from rxdsp.stages.common import ConfiguredStage, launch_of, naming_reference, passed_on, quiet_field, received

SHOWN_SYMBOLS = 2000


class Phase(ConfiguredStage):
    def warm_up(self) -> None:
        recover(quiet_field(), quiet_field(), 0)

    def process(self, packet: Packet) -> Packet:
        reference = self.reference(packet)
        waveform, start = reference.waveform(launch_of(packet.meta)), packet.meta["start"]
        with naming_reference(packet):
            found = recover(received(packet), waveform, start, self.config.receiver.phase_window_symbols)
            packet = self._oriented(self._recovered(packet, found), waveform)
            packet = self._measured(packet, reference)
        if period := packet.meta.get("period_symbols"):  # the copies add nothing
            first = packet.arrays["field"].shape[1] // 2 - period
            field = np.ascontiguousarray(packet.arrays["field"][:, first : first + 2 * period])
            packet = passed_on(packet, {"start": start + first}, {"symbols": period}, field=field)
        return packet

    def _recovered(self, packet: Packet, found: Recovered) -> Packet:
        meta = {"window": found.window, "walk": found.variance_per_symbol, "noise": found.noise}
        quality = {
            "offset_hz": packet.meta["offset_hz"] + found.offset_per_symbol * self.baud_hz,
            "linewidth_hz": found.variance_per_symbol * self.baud_hz / (2 * math.pi),
            "phase_window_symbols": round(found.window),
            "symbols": found.field.shape[1] // 2,
        }
        return passed_on(packet, meta, quality, field=found.field)

    def _oriented(self, packet: Packet, waveform: Array) -> Packet:
        meta, field, found = packet.meta, packet.arrays["field"], packet.meta["quality"]
        place = orient(self.config, meta["beta2_ps2"], *_stretch(packet, waveform, probe.SYMBOLS)[:2])
        total_ps_nm = dispersion_ps_nm(place.beta2, self.signal.carrier_thz) - self.config.link.precompensation_ps_nm
        quality: dict[str, Any] = {
            "dispersion_ps_nm": total_ps_nm,
            "doubts": {"removed": place.doubt} if place.doubt else {},
        }
        if not place.mirrored:
            return passed_on(packet, {"beta2_ps2": place.beta2}, quality)
        quality |= {
            "wiring": [lane + (1 if lane % 2 else -1) for lane in found["wiring"]],
            "conjugate_pattern": not found["conjugate_pattern"],
            "offset_hz": -found["offset_hz"],
            "quadrature_deg": [-angle for angle in found["quadrature_deg"]],
        }
        mirrored = {"beta2_ps2": place.beta2, "conjugate": [not one for one in meta["conjugate"]]}
        return passed_on(packet, mirrored, quality, field=field.conj())

    def _measured(self, packet: Packet, reference: Reference) -> Packet:
        meta, launch = packet.meta, launch_of(packet.meta)
        field, sent, places = _stretch(packet, reference.waveform(launch))
        traffic = packet.arrays["traffic"][places[::2] // 2] > 0 if self.signal.blind else None
        seen = constellation(field, sent, reference, launch.delay_symbols, traffic)
        snr_db = seen.snr_db + 10 * math.log10(meta.get("noise_gain", 1))
        verdict.check_snr(snr_db)
        quality: dict[str, Any] = {"snr_db": snr_db.tolist(), "transmitter": asdict(seen.transmitter)}
        quality["iq_faults_mixed"] = self._cannot_part_iq_faults(meta["quality"]["offset_hz"], meta["beta2_ps2"])
        if not self.signal.blind:
            shares, doubts = verdict.judge(self.config, meta, field, sent, snr_db)
            quality |= {"unexplained": shares.tolist(), "doubts": doubts}
        return passed_on(packet, {}, quality, constellation=np.ascontiguousarray(seen.symbols[:, :SHOWN_SYMBOLS], "c8"))

    def _cannot_part_iq_faults(self, offset_hz: float, beta2: float) -> bool:
        """A turning carrier, or dispersion, tells the receiver's mirror image from the transmitter's."""
        turns, walk_off = abs(offset_hz) * SYMBOLS / self.baud_hz, spread_s(beta2, self.baud_hz) * self.baud_hz
        return turns < 4 and walk_off < 4 and not self.config.receiver.skew_ps


def _stretch(packet: Packet, waveform: Array, symbols: int = SYMBOLS) -> tuple[Array, Array, Array]:
    """Of the field from mid-capture, of what was sent then, and the places of that in the waveform."""
    field, start = packet.arrays["field"], packet.meta["start"]
    samples = middle(field.shape[1], start, symbols)
    places = (samples + start) % waveform.shape[1]
    return field[:, samples[0] : samples[-1] + 1], waveform.take(places, axis=1), places
