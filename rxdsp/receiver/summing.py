"""Where the receiver meets the estimator: what one capture adds to the sums, on the folded path or in blocks."""

from dataclasses import replace

import numpy as np

from rxdsp.dsp.reference.traffic import has_bright_header
from rxdsp.errors import CaptureError, ConfigError
from rxdsp.ppe.inverse.blockwise import TrafficBlocks, accumulate
from rxdsp.ppe.inverse.foreign_blocks import accumulate_foreign
from rxdsp.ppe.link.layout import USUAL_DB_PER_KM, Layout
from rxdsp.ppe.observation import Observation
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.sums.base import Sums, Totals
from rxdsp.ppe.sums.blocks import BlockSums, BlockTerms
from rxdsp.ppe.sums.folded import FoldedSums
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
    terms, doubts = _in_blocks(setup, observation, layout)
    slope = np.array([totals.weight * USUAL_DB_PER_KM])
    return BlockSums(totals, terms.weighted(1 / conditions.noise_ratio, totals.weight), slope), doubts


def _in_blocks(setup: Setup, observation: Observation, layout: Layout) -> tuple[BlockTerms, dict[str, str]]:
    reception, settings = observation.reception, setup.config.ppe
    if reception.lacks_a_polarisation:
        layout = replace(layout, fibre=layout.fibre.for_one_of_two())
    spectrum = setup.spectrum(reception.band)
    # An unsaved polarisation adds a slow phase that no model holds, just as a foreign carrier recovery does.
    if reception.has_foreign_dsp or reception.lacks_a_polarisation:
        return accumulate_foreign(observation, layout, spectrum, settings), {}
    modelled = setup.modelled_band(reception.band)
    is_biased = (
        has_bright_header(observation.sent[:, ::2])
        and TrafficBlocks(observation, layout, spectrum, modelled).touch_preambles
    )
    return accumulate(observation, layout, spectrum, settings, modelled), {"header": BRIGHT_HEADER} if is_biased else {}
