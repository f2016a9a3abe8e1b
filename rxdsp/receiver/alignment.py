"""What aligning a capture needs besides the equaliser: decisions in blind mode, and the reference's length."""

import math
from dataclasses import replace

import numpy as np

from rxdsp.config import Config
from rxdsp.errors import MismatchError, SignalError
from rxdsp.link import Array, beta2_ps2
from rxdsp.packet import read_only
from rxdsp.receiver.handovers import CentredCapture
from rxdsp.receiver.sent import Decisions, SentSignal

# The places whose Kerr effect times Y against X: this far apart, or nearer if the signal resolves that. They end
# where the power is 6 dB down, or at that count.
PLACE_KM, PLACE_SYMBOLS2, LAST_KM, MOST_PLACES = 1.5, 0.2, 30.0, 36


def _first_beta2s(config: Config) -> Array | None:
    """The accumulated dispersion in ps^2 at places near the start of the link. None with no spans."""
    if not (spans := config.link.spans):
        return None
    signal, per_km = config.signal, spans[0].beta2_ps2_km(config.signal.carrier_thz)
    step = math.copysign(min(abs(per_km) * PLACE_KM, PLACE_SYMBOLS2 * 1e24 / signal.baud_hz**2), per_km)
    places = np.arange(min(LAST_KM * per_km / step if step else 1, MOST_PLACES)) + 0.5
    return beta2_ps2(config.link.precompensation_ps_nm, signal.carrier_thz) + step * places


def with_decisions(config: Config, capture: CentredCapture) -> CentredCapture:
    """The capture with its own decided symbols as a reference that was sent once."""
    from rxdsp.dsp.decisions.decide import decide  # slow to import, and only blind mode needs it

    found = decide(capture.field, config.signal, _first_beta2s(config))
    check_error_rate(config, found.quality.error_rate)
    launch = replace(capture.sent.launch, conjugate=(False,) * len(found.reference))
    decisions = Decisions(found.traffic, found.likeliest, found.quality, found.mistimed)
    sent = SentSignal(launch, symbols=found.reference[:, ::2].copy(), samples=found.reference, decisions=decisions)
    return replace(capture, lock=replace(capture.lock, anchor=found.anchor, position=found.position), sent=sent)


def check_error_rate(config: Config, rate: float) -> None:
    """Raises SignalError for a symbol error rate above the config's limit."""
    if config.link.spans and rate > config.receiver.max_symbol_error_rate:
        raise SignalError(
            f"The symbol error rate is about {rate:.1%}, which is above receiver.max_symbol_error_rate. Remove that "
            "key, raise the SNR, or give the sent symbols as signal.reference."
        )


def covered(capture: CentredCapture, points: int) -> tuple[Array, float, float]:
    """The part of the field that a reference of `points` samples covers, with the lock's anchor and position in those.

    One that repeats covers all of it.
    """
    anchor, position = capture.lock.anchor, capture.lock.position % points
    if capture.sent.repeats:
        return capture.field, anchor, position
    margin = 256 + points // 5000  # room for the clock's drift
    first, last = max(0, round(anchor - position) + margin), round(anchor - position) + points - margin
    return read_only(np.ascontiguousarray(capture.field[:, first:last])), anchor - first, position


def period_doubt(missing: int, count: int) -> str | None:
    """For a pattern of `count` symbols that lacks `missing` of the capture's period. More than one is an error."""
    said = (
        f"The capture repeats every {count + missing:,} symbols, and signal.reference has {count:,}: it is "
        f"{abs(missing)} {'short' if missing > 0 else 'too long'}. Check its ends, and save exactly one period."
    )
    if abs(missing) > 1:
        raise MismatchError(said)
    return f"{said} Until then the clock and the SNR read wrong, and the profile is noisier." if missing else None
