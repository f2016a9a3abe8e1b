"""Removes the lasers' phase, and measures the constellation."""

import math

import numpy as np

from rxdsp.dsp.phase import recover
from rxdsp.dsp.quality import constellation
from rxdsp.errors import CaptureError
from rxdsp.packet import Packet
from rxdsp.stages.common import ConfiguredStage, launch_of, passed_on, quiet_field, received

SHOWN_SYMBOLS = 2000
MIN_SNR_DB = 2.0


class Phase(ConfiguredStage):
    def warm_up(self) -> None:
        recover(quiet_field(), quiet_field(), 0)

    def process(self, packet: Packet) -> Packet:
        launch, start = launch_of(packet.meta), packet.meta["start"]
        waveform = self.reference(packet).waveform(launch)
        found = recover(received(packet), waveform, start, self.config.receiver.phase_window_symbols)
        symbols, snr_db = constellation(found.field, waveform, start, self.signal.roll_off, launch.delay_symbols)
        snr_db += 10 * math.log10(packet.meta.get("noise_gain", 1))
        if not snr_db.min() > MIN_SNR_DB:
            raise CaptureError(
                f"The SNR is only {snr_db.min():.1f} dB. Check the received power, the receiver's four outputs, "
                "and signal.roll_off."
            )
        meta = {"window": found.window, "walk": found.variance_per_symbol, "noise": found.noise}
        quality = {
            "snr_db": snr_db.tolist(),
            "offset_hz": packet.meta["offset_hz"] + found.offset_per_symbol * self.baud_hz,
            "linewidth_hz": found.variance_per_symbol * self.baud_hz / (2 * math.pi),
            "phase_window_symbols": round(found.window),
            "symbols": found.field.shape[1] // 2,
        }
        shown = np.ascontiguousarray(symbols[:, :SHOWN_SYMBOLS], np.complex64)
        return passed_on(packet, meta, quality, field=found.field, constellation=shown)
