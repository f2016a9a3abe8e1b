"""Separates the polarisations, and puts the capture on the transmitter's clock, sample for sample with the pattern."""

from rxdsp.dsp.recovery.polarisation import demultiplex
from rxdsp.dsp.warm_up import noise_field
from rxdsp.receiver.alignment import covered, period_doubt, with_decisions
from rxdsp.receiver.handovers import AlignedCapture, CentredCapture
from rxdsp.stages.base import TypedStage


class Polarisation(TypedStage[CentredCapture, AlignedCapture]):
    takes = CentredCapture

    def warm_up(self) -> None:
        demultiplex(noise_field(), noise_field(), 0, 0)

    def apply(self, capture: CentredCapture) -> AlignedCapture:
        if self.signal.blind:
            capture = with_decisions(self.config, capture)
        sent, reference = capture.sent, capture.sent.reference(self.signal)
        field, anchor, position = covered(capture, reference.points)
        with sent.named_in_mismatch():
            aligned = demultiplex(field, reference.waveform(sent.launch), anchor, position)
            doubt = period_doubt(aligned.missing_symbols, reference.count) if sent.repeats else None
        return AlignedCapture(
            field=aligned.field,
            start=aligned.start,
            beta2_ps2=capture.lock.beta2_ps2 + aligned.beta2_ps2(self.baud_hz),
            offset_hz=capture.lock.offset_hz,
            clock_ppm=aligned.clock_ppm,
            dgd_ps=aligned.dgd_ps(self.baud_hz),
            pdl_tilt=aligned.pdl_tilt,
            axes=aligned.axes,
            period_doubt=doubt,
            sent=sent,
            notes=capture.notes,
        )
