"""Where the receiver meets the estimator: what one capture adds to the sums."""

import math

from rxdsp.dsp.reference.traffic import has_bright_header
from rxdsp.errors import CaptureError, ConfigError
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.statistics.base import Sums, Totals
from rxdsp.ppe.statistics.folded import FoldedSums
from rxdsp.ppe.statistics.summing import streamed_sums
from rxdsp.receiver.handovers import ObservedCapture

BRIGHT_HEADER = (
    "The frame's header is brighter than its traffic, and comes too often to be left out, so powers may be some "
    "tenths of a dB off. Send longer frames, or a header at the traffic's power."
)


def sums_of(setup: Setup, capture: ObservedCapture) -> tuple[Sums, dict[str, str]]:
    """The capture's sums, weighted by its SNR, and the doubts about them by kind."""
    conditions, observation = capture.conditions, capture.observation
    try:
        layout = setup.measured_layout(conditions.reception.band, conditions.beta2_ps2)
    except ConfigError as error:
        raise CaptureError(f"At this capture's sample rate, {error}") from None
    totals = Totals.of_capture(
        capture.quality.symbols,
        conditions.noise_ratio,
        conditions.beta2_ps2,
        conditions.reception.carrier,
        conditions.polarisation,
        observation,
        refined=observation is not None and setup.config.ppe.refine,
    )
    if folded := capture.folded:
        return FoldedSums.of_capture(totals, folded.spectrum, folded.counts, folded.noise), {}
    assert observation is not None
    band = conditions.reception.band
    measurement = Measurement(capture.launch, setup.spectrum(band), setup.config.ppe)
    modelled = math.inf if conditions.reception.has_unknown_phase else setup.modelled_band(band)
    sums, has_headers = streamed_sums(observation, totals, layout, measurement, modelled, setup.sample_symbols(layout))
    return sums, {"header": BRIGHT_HEADER} if has_headers and has_bright_header(observation.sent[:, ::2]) else {}
