"""Removes the carrier's frequency offset. The megahertz that are left go with the carrier phase."""

from rxdsp.dsp.frontend.frequency import shift
from rxdsp.dsp.warm_up import noise_field
from rxdsp.receiver.handovers import CentredCapture, CompensatedCapture
from rxdsp.stages.base import TypedStage


class Frequency(TypedStage[CompensatedCapture, CentredCapture]):
    takes = CompensatedCapture

    def warm_up(self) -> None:
        shift(noise_field(), 0.1)

    def apply(self, capture: CompensatedCapture) -> CentredCapture:
        field = shift(capture.field, capture.lock.offset_hz / (2 * self.baud_hz))
        return CentredCapture(field, capture.lock, capture.sent, capture.notes)
