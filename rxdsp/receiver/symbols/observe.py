"""From a record of another receiver's symbols to the hand-over that the PPE stage takes."""

import math

import numpy as np
from scipy import fft

from rxdsp.config import Config
from rxdsp.dsp.recovery.quality import constellation, spectrum_db
from rxdsp.dsp.reference.interpret import centred
from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.errors import CaptureError, MismatchError, NoLightError, SignalError
from rxdsp.link import Array, beta2_ps2
from rxdsp.modulation import shape_pulses
from rxdsp.packet import RawCapture
from rxdsp.ppe.fit.equations.foreign_dsp import DEROTATION_SYMBOLS
from rxdsp.ppe.observation import SYMBOL_BAND, Carrier, Observation, Polarisation, Reception
from rxdsp.receiver.findings import Findings
from rxdsp.receiver.handovers import CaptureConditions, CapturePlots, ObservedCapture
from rxdsp.receiver.link_check import check_shown
from rxdsp.receiver.observing import against_likeliest
from rxdsp.receiver.recovery import SHOWN_SYMBOLS
from rxdsp.receiver.symbols.matching import MatchedRecord, with_decisions, with_reference
from rxdsp.receiver.symbols.orientation import OrientedRows, oriented
from rxdsp.receiver.verdict import Verdict, check_snr

# The SNR's equaliser has up to 256 coefficients in each polarisation.
MIN_SYMBOLS = 1024
# The SNR is measured on at most so many, in whole multiples of its equaliser's bands.
SNR_SYMBOLS, SNR_MULTIPLE = 1 << 16, 128
# Shares of the record. Pilots and training symbols never reach the first; noise never reaches the second.
MOST_LEFT_OUT, MOST_STRAY = 0.3, 0.002


def observed(config: Config, capture: RawCapture) -> ObservedCapture:
    """Raises CaptureError for a record that cannot be used."""
    signal, record, link_beta2 = config.signal, _record(config, capture), _link_beta2(config)
    matched = _matched(config, capture, record)
    x, y = matched.rows[0], matched.rows[-1]
    found = oriented(config, [row.aligned for row in matched.rows], (y.lag - x.lag) * (x.row != y.row), link_beta2)
    payload = np.all([row.payload for row in found.rows], axis=0)
    if payload.sum() < MIN_SYMBOLS // 2:
        raise MismatchError(
            f"signal.reference explains only {payload.sum():,} symbols. Check that it is what was sent."
        )
    received, sent = np.array([row.received for row in found.rows]), np.array([row.sent for row in found.rows])
    verdict = _verdict(config, received, sent, payload, matched)
    lacks_one = len(sent) == 1 and signal.polarisations == 2
    reception = Reception(SYMBOL_BAND, Carrier(DEROTATION_SYMBOLS, 0.0), True, True, lacks_one)
    noise_ratio = float(np.mean(10 ** (-np.array(verdict.snr_db) / 10)))
    field, waveform = (_shaped(symbols, signal.roll_off) for symbols in (received, sent))
    observation = Observation(field, waveform, payload.repeat(2), reception)
    if decisions := matched.decisions:
        likeliest = np.where(np.c_[found.conjugated], decisions.likeliest.conj(), decisions.likeliest)
        observation = against_likeliest(observation, _shaped(likeliest, signal.roll_off), decisions.quality)
    return ObservedCapture(
        folded=None,
        observation=observation if config.link.spans else None,
        launch=Launch((False,) * len(sent)),
        rows=None,
        conditions=CaptureConditions(capture.time_unix_s, link_beta2, noise_ratio, reception, Polarisation()),
        quality=_findings(config, capture, matched, found, payload, verdict),
        plots=CapturePlots(
            *spectrum_db(field, signal.baud_hz), verdict.symbols[:, :SHOWN_SYMBOLS].astype(np.complex64)
        ),
    )


def _matched(config: Config, capture: RawCapture, record: Array) -> MatchedRecord:
    try:
        if config.signal.blind:
            return with_decisions(config, record)
        return with_reference(config.signal, capture.first_source or capture.source, capture.samples, record)
    except SignalError as error:
        raise NoLightError(str(error)) if _is_gaussian(record) else error from None


def _is_gaussian(record: Array) -> bool:
    """Whether E|x|^4 / (E|x|^2)^2 is that of noise: 2, with a sigma of 2 / sqrt(count). A constellation has less."""
    power = abs(record[record != 0]) ** 2
    return bool(np.mean(power**2) / np.mean(power) ** 2 > 2 - 4 * 2 / math.sqrt(len(power)))


def check_symbols(count: int) -> None:
    """Raises CaptureError for a record that is too short to measure at all."""
    if count < MIN_SYMBOLS:
        raise CaptureError(f"The capture is too short: {count:,} symbols. Record at least {MIN_SYMBOLS:,}.")


def _record(config: Config, capture: RawCapture) -> Array:
    """The capture's lanes as complex rows (polarisations, symbols) of unit power, without any row of zeros."""
    samples, rate_hz, baud_hz = capture.samples, capture.sample_rate_hz, config.signal.baud_hz
    if samples.ndim != 2 or samples.dtype.kind not in "iuf" or len(samples) not in (2, 4):
        raise CaptureError(
            f"The capture is {samples.dtype} of shape {samples.shape}. Give one or two polarisations of complex "
            "symbols, or I and Q of each as rows."
        )
    if rate_hz and not config.signal.is_symbol_rate(rate_hz):
        raise CaptureError(
            f"The capture states {rate_hz / 1e9:g} GSa/s, and symbols come at signal.baud_gbd = {baud_hz / 1e9:g}. "
            "Correct that; or for a waveform of several samples per symbol, remove capture.kind."
        )
    check_symbols(samples.shape[1])
    if not np.isfinite(samples).all():
        raise CaptureError("The capture holds NaN or infinity. Save the symbols without them.")
    rows = [centred(i + 1j * q) for i, q in samples.astype(float).reshape(-1, 2, samples.shape[1]) if np.ptp([i, q])]
    if not (rows := [row / np.sqrt(np.mean(abs(row[row != 0]) ** 2)) for row in rows if np.ptp(row)]):
        raise NoLightError("The capture is constant. Check that the receiver was locked when the symbols were saved.")
    if len(rows) == 1 and config.link.spans and config.signal.polarisations is None:
        raise CaptureError(
            "The symbols are of one polarisation, and do not show whether the other was lit, which moves all powers "
            "by 3.5 dB. If it was, set signal.polarisations = 2. If not, set it to 1."
        )
    if len(rows) == 2 and config.signal.polarisations == 1:
        raise CaptureError("The capture has two polarisations, and signal.polarisations is 1. Remove that key.")
    return np.array(rows)


def _link_beta2(config: Config) -> float:
    """The dispersion at the link's end in ps^2. Symbols show none, so it is what the config says was removed."""
    link, removed_ps_nm = config.link, config.capture.dispersion_removed_ps_nm
    if removed_ps_nm is None:
        removed_ps_nm = link.precompensation_ps_nm + link.dispersion_ps_nm
    else:
        check_shown(config, 0.0)
    return beta2_ps2(removed_ps_nm, config.signal.carrier_thz)


def _shaped(symbols: Array, roll_off: float) -> Array:
    """As pulses at two samples per symbol."""
    count = symbols.shape[1]
    padded = np.pad(symbols.astype(np.complex64), ((0, 0), (0, fft.next_fast_len(count) - count)))
    return np.ascontiguousarray(shape_pulses(padded, roll_off, 2 * padded.shape[1])[:, : 2 * count])


def _verdict(config: Config, received: Array, sent: Array, payload: Array, matched: MatchedRecord) -> Verdict:
    """The SNR and the transmitter's IQ faults, as for a scope's capture, from the middle of the payload."""
    signal, places = config.signal, np.flatnonzero(payload)
    count = min(SNR_SYMBOLS, max(places[-1] - places[0], MIN_SYMBOLS)) // SNR_MULTIPLE * SNR_MULTIPLE
    first = int(np.clip(places[len(places) // 2] - count // 2, 0, len(payload) - count))
    stretch = slice(first, first + count)
    field, waveform = (shape_pulses(x[:, stretch], signal.roll_off, 2 * count) for x in (received, sent))
    seen = constellation(field, waveform, Reference(sent, signal.baud_hz, signal.roll_off), 0.0, payload[stretch])
    snr_db = seen.snr_db + 10 * math.log10(matched.decisions.quality.noise_gain if matched.decisions else 1)
    check_snr(snr_db)
    return Verdict(seen.symbols, snr_db.tolist(), seen.transmitter)


def _findings(
    config: Config, capture: RawCapture, matched: MatchedRecord, found: OrientedRows, payload: Array, verdict: Verdict
) -> Findings:
    decisions = matched.decisions
    doubts = {
        "source": capture.doubt,
        "unexplained": _reference_doubt(float(payload.mean()), max(row.stray_share for row in found.rows)),
        "sign": found.doubt,
    }
    return Findings(
        conjugate_pattern=matched.rows[0].is_conjugate != found.conjugated[0],
        conjugate_symbols=found.conjugated[0],
        pattern_delay_symbols=float(found.delay_symbols),
        symbols=int(payload.sum()),
        snr_db=verdict.snr_db,
        transmitter=verdict.transmitter,
        doubts={kind: doubt for kind, doubt in doubts.items() if doubt},
        reference=matched.description,
        symbol_error_rate=decisions.quality.error_rate if decisions else None,
        traffic_fraction=float(payload.mean()),
    )


def _reference_doubt(payload_share: float, stray_share: float) -> str | None:
    if stray_share > MOST_STRAY:
        return (
            f"{stray_share:.1%} of the symbols are far from signal.reference, at no regular places, and were left out. "
            "Nearer errors would stay in, and lower the profile. Check that it is exactly what was sent."
        )
    if payload_share < 1 - MOST_LEFT_OUT:
        return (
            f"signal.reference explains only {payload_share:.0%} of the capture, and the rest was left out. "
            "Check that it is whole."
        )
    return None
