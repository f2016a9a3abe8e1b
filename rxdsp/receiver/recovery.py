"""The end of the receiver: a capture that is free of its carrier, with all that was found on the way."""

import math

import numpy as np

from rxdsp.config import Config
from rxdsp.dsp.recovery.phase import Recovered
from rxdsp.dsp.recovery.quality import SYMBOLS
from rxdsp.link import Array, dispersion_ps_nm, spread_s
from rxdsp.ppe.observation import Carrier, Polarisation, Reception
from rxdsp.receiver.findings import Findings
from rxdsp.receiver.handovers import AlignedCapture, CaptureConditions, CapturePlots, RecoveredCapture
from rxdsp.receiver.orientation import Orientation
from rxdsp.receiver.verdict import Verdict

SHOWN_SYMBOLS = 2000
# A smaller chance of mistimed decisions only widens the error bars, by under 0.1 dB.
MOST_MISTIMED = 0.05
MISTIMED = (
    "The link has much PMD, and the capture hardly shows which symbols of X and Y, or of two subcarriers, were sent "
    "together. Powers may read low, and the error bars are wider for it. Take longer captures, or give the sent "
    "symbols as signal.reference."
)


def recovered_capture(
    config: Config, capture: AlignedCapture, carrier: Recovered, place: Orientation, verdict: Verdict
) -> RecoveredCapture:
    """Gathers the hand-over. `capture` is without the `carrier` already, and oriented."""
    notes, (field, start) = capture.notes, _without_copies(capture)
    reception = Reception(
        notes.band,
        Carrier(carrier.window, carrier.variance_per_symbol),
        has_foreign_dsp=place.was_undone,
        lacks_a_polarisation=len(field) == 1 and config.signal.polarisations == 2,
    )
    undone = Polarisation(capture.dgd_ps * 1e-12 * config.signal.baud_hz, capture.pdl_tilt, notes.front_end.imbalance)
    conditions = CaptureConditions(notes.time_unix_s, capture.beta2_ps2, carrier.noise, reception, undone, capture.axes)
    quality = _findings(config, capture, reception.carrier, field.shape[1] // 2, place.doubt, verdict)
    shown = np.ascontiguousarray(verdict.symbols[:, :SHOWN_SYMBOLS], np.complex64)
    plots = CapturePlots(notes.spectrum_ghz, notes.spectrum_db, shown)
    return RecoveredCapture(field, start, capture.sent, conditions, quality, plots)


def _without_copies(capture: AlignedCapture) -> tuple[Array, int]:
    """The field and its start, cut back to the middle copy if a short capture was repeated: the others add nothing."""
    if not (period := capture.notes.period_symbols):
        return capture.field, capture.start
    first = capture.field.shape[1] // 2 - period
    return np.ascontiguousarray(capture.field[:, first : first + 2 * period]), capture.start + first


def _findings(
    config: Config,
    capture: AlignedCapture,
    carrier: Carrier,
    symbols: int,
    place_doubt: str | None,
    verdict: Verdict,
) -> Findings:
    """In the user's units. A linewidth is the phase's variance per second over 2 pi."""
    signal, front_end, decisions = config.signal, capture.notes.front_end, capture.sent.decisions
    doubts = {
        "timing": MISTIMED if config.link.spans and decisions and decisions.mistimed > MOST_MISTIMED else None,
        "source": capture.notes.source_doubt,
        "period": capture.period_doubt,
        "removed": place_doubt,
        "unexplained": verdict.doubt,
    }
    return Findings(
        wiring=front_end.wiring,
        conjugate_pattern=front_end.conjugate_pattern,
        pattern_delay_symbols=front_end.pattern_delay_symbols,
        gain_db=front_end.gain_db,
        skew_ps=front_end.skew_ps,
        quadrature_deg=front_end.quadrature_deg,
        clipped_fraction=front_end.clipped_fraction,
        clock_ppm=capture.clock_ppm,
        dgd_ps=capture.dgd_ps,
        offset_hz=capture.offset_hz,
        linewidth_hz=carrier.walk * signal.baud_hz / (2 * math.pi),
        phase_window_symbols=round(carrier.window),
        symbols=symbols,
        dispersion_ps_nm=dispersion_ps_nm(capture.beta2_ps2, signal.carrier_thz) - config.link.precompensation_ps_nm,
        snr_db=verdict.snr_db,
        transmitter=verdict.transmitter,
        iq_faults_mixed=_cannot_part_iq_faults(config, capture.offset_hz, capture.beta2_ps2),
        doubts={kind: doubt for kind, doubt in doubts.items() if doubt},
        reference=capture.sent.description,
        unexplained=verdict.unexplained,
        symbol_error_rate=decisions.quality.error_rate if decisions else None,
        traffic_fraction=float(decisions.traffic.mean()) if decisions else None,
    )


def _cannot_part_iq_faults(config: Config, offset_hz: float, beta2: float) -> bool:
    """Whether the receiver's mirror image looks like the transmitter's.

    It takes four turns of the carrier within the measured stretch, or four symbols of dispersion, to tell them apart.
    """
    baud_hz = config.signal.baud_hz
    turns, walk_off = abs(offset_hz) * SYMBOLS / baud_hz, spread_s(beta2, baud_hz) * baud_hz
    return turns < 4 and walk_off < 4 and not config.receiver.skew_ps
