"""What only the nonlinear interference can tell of equalised symbols: the sign of Q, and the timing of Y against X."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rxdsp.config import Config
from rxdsp.dsp import fourier
from rxdsp.dsp.symbols.payload import AlignedRow
from rxdsp.errors import CaptureError
from rxdsp.link import beta2_ps2
from rxdsp.modulation import shape_pulses
from rxdsp.ppe.model.propagation.probe import SYMBOLS, kerr_sigmas

# In standard deviations. To take the likelier sign raises a profile by 0.01 dB at the first, and by 0.1 dB at 2.
CLEAR_SIGMAS, OWN_SIGN_SIGMAS = 3.0, 6.0
# Rows that are not X and Y at one time give sqrt(2/3) of the evidence together that they give apart, and not sqrt(3/2).
APART_SHARE = 0.95
# With this in each row, a short stretch answers both questions.
AMPLE_SIGMAS = 25.0
UNSURE_SIGN = (
    "The nonlinear interference in one capture is too weak to show the sign of Q, so powers may read high. Set "
    "capture.conjugate to true or false, whichever gives a positive profile; or save longer records."
)


@dataclass(frozen=True)
class OrientedRows:
    """In our sign of Q, for which each row was `conjugated` or not. Y was moved `delay_symbols` later."""

    rows: list[AlignedRow]
    conjugated: list[bool]
    delay_symbols: int = 0
    doubt: str | None = None


def _conjugate(row: AlignedRow) -> AlignedRow:
    return replace(row, received=row.received.conj(), sent=row.sent.conj())


def _delayed(row: AlignedRow, symbols: int) -> AlignedRow:
    """What wraps round the record's end is not measured."""
    places = np.arange(len(row.payload)) - symbols
    payload = np.roll(row.payload, symbols) & (places >= 0) & (places < len(places))
    return replace(row, received=np.roll(row.received, symbols), sent=np.roll(row.sent, symbols), payload=payload)


def _evidence(config: Config, link_beta2: float, symbols: int, rows: list[AlignedRow]) -> float:
    """`kerr_sigmas` for the configured link, on so many `symbols` from the middle of the payload."""
    signal, payload = config.signal, np.flatnonzero(rows[0].payload)
    count = fourier.smooth_below(min(symbols, len(rows[0].payload)))
    first = int(np.clip(payload[len(payload) // 2] - count // 2, 0, len(rows[0].payload) - count))
    field, sent = (
        shape_pulses(np.array(values)[:, first : first + count], signal.roll_off, 2 * count)
        for values in ([row.received for row in rows], [row.sent for row in rows])
    )
    start_beta2 = beta2_ps2(config.link.precompensation_ps_nm, signal.carrier_thz)
    return kerr_sigmas(field, sent, signal.baud_hz, start_beta2, link_beta2)


def oriented(config: Config, rows: list[AlignedRow], lag_symbols: int, link_beta2: float) -> OrientedRows:
    """`link_beta2` is accumulated at the link's end, in ps^2.

    The reference has Y `lag_symbols` later against X than the record has. Either may show how they were sent.
    """
    if not config.link.spans:
        return OrientedRows(rows, [False] * len(rows))
    for symbols in (SYMBOLS // 8, SYMBOLS):
        evidence = partial(_evidence, config, link_beta2, symbols)
        sigmas = np.array([[evidence([one]) for one in (row, _conjugate(row))] for row in rows])
        if sigmas.max(axis=1).min() > AMPLE_SIGMAS or symbols >= len(rows[0].payload):
            break
    if (given := config.capture.conjugate) is None:
        common = int(sigmas.sum(axis=0).argmax())
        signs = [1 - common if own[1 - common] > own[common] + OWN_SIGN_SIGMAS else common for own in sigmas]
    else:
        signs = [int(given)] * len(rows)
    apart = sum(own[sign] for own, sign in zip(sigmas, signs, strict=True)) / math.sqrt(len(rows))
    doubt = UNSURE_SIGN if given is None and apart < CLEAR_SIGMAS else None
    rows = [_conjugate(row) if sign else row for row, sign in zip(rows, signs, strict=True)]
    found = OrientedRows(rows, list(map(bool, signs)), doubt=doubt)
    return found if len(rows) == 1 else _simultaneous(found, lag_symbols, evidence, apart)


def _simultaneous(
    found: OrientedRows, lag: int, evidence: Callable[[list[AlignedRow]], float], apart: float
) -> OrientedRows:
    """With the timing in which each row's power shows in the other's phase. Alone they gave `apart` sigmas."""
    x, y = found.rows
    delays = [0, lag] if 0 < abs(lag) < len(y.payload) // 2 else [0]
    together = {delay: evidence([x, _delayed(y, delay)]) for delay in delays}
    delay = max(together, key=together.__getitem__)
    if together[delay] < APART_SHARE * apart - CLEAR_SIGMAS:
        raise CaptureError(
            "The capture's two rows did not share the fibre at the same time, as X and Y do. Save X and Y with their "
            "own timing. If they are two records of one polarisation, save them apart, or set signal.polarisations."
        )
    return replace(found, rows=[x, _delayed(y, delay)], delay_symbols=delay)
