"""Scope channels in; corrected complex fields at two samples per symbol out.

Pairing the channels needs a lock on the signal, so this stage makes one on a short piece of the capture. What
the lock found (pattern position, dispersion, frequency offset) travels on for the later stages to apply and refine.
"""

import numpy as np

from rxdsp.dsp import fourier
from rxdsp.dsp.frontend.fibre_response import fibre_response
from rxdsp.dsp.frontend.lanes import Pair
from rxdsp.dsp.frontend.resample import resample
from rxdsp.dsp.frontend.samples import Levels
from rxdsp.dsp.recovery.quality import spectrum_db
from rxdsp.dsp.warm_up import noise_field
from rxdsp.packet import RawCapture
from rxdsp.receiver.findings import FrontEndFindings
from rxdsp.receiver.first_lock import lock_channels
from rxdsp.receiver.handovers import CaptureNotes, ResampledCapture
from rxdsp.stages.base import TypedStage


class Resample(TypedStage[RawCapture, ResampledCapture]):
    takes = RawCapture

    def warm_up(self) -> None:
        levels = Levels(np.zeros(2), np.ones(2), 0)
        fourier.fft(noise_field())
        fibre_response(np.zeros(1), 0.0, 0.0)
        resample(np.zeros((2, 1 << 14), np.int8), levels, (Pair(0, 1, 1, 0, 0),), 2.5, 1, 0)

    def apply(self, capture: RawCapture) -> ResampledCapture:
        locked = lock_channels(self.config, capture)
        field, lock = locked.resampled(self.baud_hz)
        field, other_polarisation = locked.combined(field, self.baud_hz, self.signal.roll_off)
        f_ghz, level_db = spectrum_db(field, self.baud_hz)
        notes = CaptureNotes(
            time_unix_s=capture.time_unix_s,
            source_doubt=capture.doubt,
            band=min(1.0, round(locked.rate_hz / (2 * self.baud_hz), 3)),
            period_symbols=locked.period_symbols,
            other_polarisation=other_polarisation,
            front_end=FrontEndFindings.of(locked.levels, locked.lock.pairs, locked.lock.launch),
            spectrum_ghz=f_ghz,
            spectrum_db=level_db,
        )
        return ResampledCapture(field, lock, locked.sent, notes)
