"""Whether the reference explains the capture. What is lit and unexplained is refused, or warned of."""

from typing import Any

from rxdsp.config import Config
from rxdsp.config.optics import Signal
from rxdsp.dsp.recovery.unexplained import beyond_noise, unexplained_symbols
from rxdsp.errors import MismatchError
from rxdsp.formats.reference import read_saved
from rxdsp.formats.reference_files import reference_files
from rxdsp.link import Array

MIN_SNR_DB = 2.0
# Shares of the explained power. A wrong reference lowers the profile by about that share.
DOUBTFUL, WRONG_MAPPING, WRONG = 0.02, 0.05, 0.2
MIN_BEYOND_NOISE = 0.15
MIN_LIT = 0.02


def check_snr(snr_db: Array) -> None:
    if not snr_db.min() > MIN_SNR_DB:
        raise MismatchError(
            f"The SNR is only {snr_db.min():.1f} dB. Check that signal.reference is what was sent, with the same "
            "mapping; then the received power, the receiver's four outputs, and signal.roll_off."
        )


def judge(
    config: Config, meta: dict[str, Any], field: Array, sent: Array, snr_db: Array
) -> tuple[Array, dict[str, str]]:
    """The unexplained share of each polarisation, and the doubts. What would spoil a profile is an error."""
    roll_off, doubts = config.signal.roll_off, {}
    foreign = unexplained_symbols(field, sent, roll_off)
    shares = foreign
    if shares is None:  # This takes strong distortion for a wrong reference too, so it only ever warns.
        shares = (excess := beyond_noise(field, snr_db, roll_off)) * (excess > MIN_BEYOND_NOISE)
    if shares.max() > DOUBTFUL and not meta["missing_symbols"]:
        where = "the signal" if shares.min() > DOUBTFUL else f"the {'XY'[int(shares.argmax())]} polarisation"
        doubts["unexplained"] = (
            f"The reference does not explain {shares.max() / (1 + shares.max()):.0%} of {where}, and that is more than "
            "noise, so powers would read low. Check that signal.reference is exactly what was sent: its mapping, its "
            "levels and any pre-distortion."
        )
    # Noise lights the dark polarisation as much as it does the other.
    if lit := meta.get("other_polarisation", 0) > max(2 / (1 + 10 ** (snr_db[0] / 10)), MIN_LIT):
        doubts["unexplained"] = (
            f"Both polarisations are lit, and the reference explains only one. {_both_rows(config.signal)}"
        )
    wrong = doubts and foreign is not None and foreign.max() > (WRONG_MAPPING if meta["mapped"] else WRONG)
    if config.link.spans and (lit or wrong):
        raise MismatchError(doubts["unexplained"])
    return shares, doubts


def _both_rows(signal: Signal) -> str:
    if signal.reference_rows:
        return "Remove signal.reference_rows, and the capture will choose both from the file."
    if not signal.reference_variable:
        return "Give signal.reference the symbols of both, as two rows or as a list of two files."
    groups = ([lane.name for lane in group] for group in read_saved(reference_files(signal)[:1]).groups)
    names = next((names for names in groups if len(names) == 2 and signal.reference_variable in names), None)
    both = f' Or set signal.reference_variable = "{", ".join(names)}".' if names else ""
    return f"Remove signal.reference_variable, and the capture will choose both from the file.{both}"
