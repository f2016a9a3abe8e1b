"""Where the receiver meets the estimator: what one capture adds to the sums, on the folded path or in blocks."""

from dataclasses import replace

import numpy as np

from rxdsp.config import Config
from rxdsp.dsp.reference.traffic import by_envelope, by_spectrum, has_bright_header
from rxdsp.errors import CaptureError, ConfigError
from rxdsp.ppe.inverse.blockwise import Traffic, TrafficBlocks, accumulate
from rxdsp.ppe.link.layout import USUAL_DB_PER_KM
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.sums.base import Sums, Totals
from rxdsp.ppe.sums.blocks import BlockSums
from rxdsp.ppe.sums.carrier import Carrier
from rxdsp.ppe.sums.folded import FoldedSums
from rxdsp.receiver.handovers import ReloadedCapture

MIN_IMAGE_SHARE = 1e-3
BRIGHT_HEADER = (
    "The frame's header is brighter than its traffic, and comes too often to be left out, so powers may be some "
    "tenths of a dB off. Send longer frames, or a header at the traffic's power."
)


def sums_of(setup: Setup, capture: ReloadedCapture) -> tuple[Sums, dict[str, str]]:
    """The capture's sums, weighted by its SNR, and the doubts about them by kind."""
    config, conditions, decisions = setup.config, capture.conditions, capture.sent.decisions
    try:
        layout = setup.measured_layout(conditions.band, conditions.beta2_ps2)
    except ConfigError as error:
        raise CaptureError(f"At this capture's sample rate, {error}") from None
    carrier, weight = Carrier(conditions.window_symbols, conditions.walk_rad2_per_symbol), 1 / conditions.noise_ratio
    refined, hidden_share = capture.folded is None and config.ppe.refine, decisions.hidden_share if decisions else 0.0
    totals = Totals.of_capture(
        capture.quality.symbols, conditions.noise_ratio, conditions.beta2_ps2, carrier, refined, hidden_share
    )
    if folded := capture.folded:
        return FoldedSums.of_capture(totals, folded.spectrum, folded.counts, folded.noise), {}
    traffic = replace(_traffic(config, capture, carrier), modelled=setup.modelled_band(conditions.band))
    spectrum = setup.spectrum(conditions.band)
    equations, stray = accumulate(traffic, layout, spectrum, config.ppe)
    slope, stray = np.array([totals.weight * USUAL_DB_PER_KM]), stray * [totals.weight, totals.weight**2]
    biased = has_bright_header(traffic.waveform[:, ::2]) and TrafficBlocks(traffic, layout, spectrum).touch_preambles
    return BlockSums(totals, equations.weighted(weight), slope, stray), {"header": BRIGHT_HEADER} if biased else {}


def _traffic(config: Config, capture: ReloadedCapture, carrier: Carrier) -> Traffic:
    """The block path's input: the field, the waveform as it entered the fibre, and which symbols are traffic."""
    assert capture.field is not None
    field, sent, faults, baud_hz = capture.field, capture.sent, capture.quality.transmitter, config.signal.baud_hz
    waveform = sent.reference(config.signal).waveform(sent.launch)
    plain = sent.decisions.traffic if sent.decisions else by_spectrum(waveform)[::2] & by_envelope(waveform[:, ::2])
    # The mirror image goes through the fibre too. A folded sum is fitted for it later, over all captures.
    if faults.image_share(baud_hz) > MIN_IMAGE_SHARE and config.ppe.method == "augmented":
        field, waveform = faults.as_launched(field, waveform, baud_hz)
    return Traffic(
        field, waveform, capture.start, carrier, plain, config.signal.blind, capture.quality.dgd_ps * 1e-12 * baud_hz
    )
