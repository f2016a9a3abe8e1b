"""Removes the dispersion that was measured, once it is known to be that of the configured link."""

from dataclasses import replace

from rxdsp.dsp.frontend.dispersion import compensate, guard_samples
from rxdsp.dsp.warm_up import noise_field
from rxdsp.errors import CaptureError
from rxdsp.receiver.handovers import CompensatedCapture, ResampledCapture
from rxdsp.receiver.link_check import check_shown
from rxdsp.stages.base import TypedStage


class Dispersion(TypedStage[ResampledCapture, CompensatedCapture]):
    takes = ResampledCapture

    def warm_up(self) -> None:
        compensate(noise_field(), self.baud_hz, 0.0, 0.0, 0.0)

    def apply(self, capture: ResampledCapture) -> CompensatedCapture:
        lock = capture.lock
        check_shown(self.config, lock.beta2_ps2)
        if capture.field.shape[1] < 8 * guard_samples(lock.beta2_ps2, self.baud_hz):
            raise CaptureError("The capture is too short for this much dispersion. Record a longer one.")
        field, first = compensate(capture.field, self.baud_hz, lock.beta2_ps2, self.beta3_ps3, lock.offset_hz)
        return CompensatedCapture(field, replace(lock, anchor=lock.anchor - first), capture.sent, capture.notes)
