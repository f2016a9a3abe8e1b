"""Whether the reference explains the capture. What is lit and unexplained is refused, or warned of."""

import math
from dataclasses import dataclass

from rxdsp.config import Config
from rxdsp.config.optics import Signal
from rxdsp.dsp.recovery.iq_faults import IqFaults
from rxdsp.dsp.recovery.quality import constellation, middle_stretch
from rxdsp.dsp.recovery.unexplained import beyond_noise, unexplained_symbols
from rxdsp.dsp.reference.pattern import Reference
from rxdsp.errors import MismatchError
from rxdsp.formats.reference import read_saved
from rxdsp.formats.reference_files import reference_files
from rxdsp.link import Array
from rxdsp.receiver.handovers import AlignedCapture

MIN_SNR_DB = 2.0
# Shares of the explained power. A wrong reference lowers the profile by about that share.
DOUBTFUL, WRONG_MAPPING, WRONG = 0.02, 0.05, 0.2
MIN_BEYOND_NOISE = 0.15
MIN_LIT = 0.02


@dataclass(frozen=True)
class Verdict:
    """Equalised `symbols` (polarisations, count) from mid-capture, and what they show. Lists are per polarisation."""

    symbols: Array
    snr_db: list[float]
    transmitter: IqFaults
    unexplained: list[float] | None = None
    doubt: str | None = None


def judge(config: Config, capture: AlignedCapture, reference: Reference) -> Verdict:
    """For a capture without its carrier. Raises MismatchError for what would spoil a profile."""
    launch, decisions = capture.sent.launch, capture.sent.decisions
    field, sent, places = middle_stretch(capture.field, reference.waveform(launch), capture.start)
    traffic = decisions.traffic[places[::2] // 2] if decisions else None
    seen = constellation(field, sent, reference, launch.delay_symbols, traffic)
    snr_db = seen.snr_db + 10 * math.log10(decisions.quality.noise_gain if decisions else 1)
    check_snr(snr_db)
    if decisions:
        return Verdict(seen.symbols, snr_db.tolist(), seen.transmitter)
    shares, doubt = _unexplained(config, capture, field, sent, snr_db)
    return Verdict(seen.symbols, snr_db.tolist(), seen.transmitter, shares.tolist(), doubt)


def check_snr(snr_db: Array) -> None:
    """Refuse a capture if either polarisation's SNR is so low that the lock itself is in doubt."""
    if not snr_db.min() > MIN_SNR_DB:
        raise MismatchError(
            f"The SNR is only {snr_db.min():.1f} dB. Check that signal.reference is what was sent, with the same "
            "mapping; then the received power, the receiver's four outputs, and signal.roll_off."
        )


def _unexplained(
    config: Config, capture: AlignedCapture, field: Array, sent: Array, snr_db: Array
) -> tuple[Array, str | None]:
    """The unexplained power over the explained, (polarisations,), in a stretch of the capture; and the doubt."""
    roll_off, doubt = config.signal.roll_off, None
    foreign = unexplained_symbols(field, sent, roll_off)
    shares = foreign
    if shares is None:  # This takes strong distortion for a wrong reference too, so it only ever warns.
        shares = (excess := beyond_noise(field, snr_db, roll_off)) * (excess > MIN_BEYOND_NOISE)
    if shares.max() > DOUBTFUL and not capture.period_doubt:
        where = "the signal" if shares.min() > DOUBTFUL else f"the {'XY'[int(shares.argmax())]} polarisation"
        doubt = (
            f"The reference does not explain {shares.max() / (1 + shares.max()):.0%} of {where}, and that is more than "
            "noise, so powers would read low. Check that signal.reference is exactly what was sent: its mapping, its "
            "levels and any pre-distortion."
        )
    # Noise lights the dark polarisation as much as it does the other.
    if lit := capture.notes.other_polarisation > max(2 / (1 + 10 ** (snr_db[0] / 10)), MIN_LIT):
        doubt = f"Both polarisations are lit, and the reference explains only one. {_both_rows(config.signal)}"
    wrong = doubt and foreign is not None and foreign.max() > (WRONG_MAPPING if capture.sent.is_mapped else WRONG)
    if config.link.spans and (lit or wrong):
        raise MismatchError(doubt)
    return shares, doubt


def _both_rows(signal: Signal) -> str:
    """The change to the config that would give the reference both polarisations."""
    if signal.reference_rows:
        return "Remove signal.reference_rows, and the capture will choose both from the file."
    if not signal.reference_variable:
        return "Give signal.reference the symbols of both, as two rows or as a list of two files."
    groups = ([lane.name for lane in group] for group in read_saved(reference_files(signal)[:1]).groups)
    names = next((names for names in groups if len(names) == 2 and signal.reference_variable in names), None)
    both = f' Or set signal.reference_variable = "{", ".join(names)}".' if names else ""
    return f"Remove signal.reference_variable, and the capture will choose both from the file.{both}"
