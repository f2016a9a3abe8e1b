"""Equalisers that open the eye with no decision and no carrier. The lattice then tells which did best.

PMD is all-pass, so the spectrum does not show it. What does is the symbols' kurtosis; or for a shaped format, which has
little, its pilots. Taps are (outputs, polarisations, TAPS), at two samples per symbol.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rxdsp.dsp.decisions.pilots import folded_power
from rxdsp.dsp.recovery.jones import PAULI
from rxdsp.link import Array

TAPS = 32
# Behind the matched filter, about half of the directions among the taps hold no signal. Against the strongest.
LEAST_STRENGTH = 0.03
COVARIANCE_SYMBOLS, ROUNDS, SETTLED = 1 << 14, 25, 1e-4
# A shaped format's kurtosis is so small that it needs all the symbols that a turning polarisation allows.
UNIFORM_SYMBOLS, SHAPED_SYMBOLS = 1 << 15, 1 << 17
# About twenty for each direction among the taps. Over more, the polarisation may turn too far.
MOST_PILOTS = 768


def windows(field: Array, symbols: Array) -> Array:
    """The samples (symbols, polarisations * TAPS) under the taps, which for symbol n begin at sample 2 n."""
    return np.asarray(sliding_window_view(field, TAPS, axis=1).swapaxes(0, 1)[2 * symbols].reshape(len(symbols), -1))


def first_taps(field: Array, symbols: Array, shaped: bool) -> Iterator[Array]:
    """Those worth trying, from a `field` of unit power at its `symbols`, which rise. Their outputs have unit power."""
    rows = len(field)
    flat = np.zeros((rows, rows, TAPS), np.complex64)
    flat[:, :, TAPS // 2] = np.eye(rows)
    yield flat
    seen = windows(field, symbols := symbols[: SHAPED_SYMBOLS if shaped else UNIFORM_SYMBOLS])
    some = seen[:COVARIANCE_SYMBOLS] if not shaped else seen
    strengths, modes = np.linalg.eigh(some.conj().T @ some / len(some))
    kept = strengths > LEAST_STRENGTH * strengths[-1]
    whitening, roots = modes[:, kept] / np.sqrt(strengths[kept]), np.sqrt(strengths[kept])
    white, middles = seen @ whitening, (flat.reshape(rows, -1) @ modes[:, kept].conj()) * roots
    yield _centred((_by_kurtosis(white, middles) @ whitening.T).reshape(flat.shape))
    if shaped and (pilots := _pilot_places(field, symbols)) is not None:
        yield (_by_pilots(white[pilots], rows) @ whitening.T).reshape(flat.shape)


def _by_kurtosis(white: Array, starts: Array) -> Array:
    """Weights (outputs, directions) on `white` samples, each of which gives one polarisation at one delay.

    The step w <- E[conj(x) z |z|^2] - 2 w, for the output z, converges on an extreme of the kurtosis (Shalvi and
    Weinstein, IEEE Trans. Inf. Theory 39, 1993). Y is kept clear of X at all delays meanwhile.
    """
    found, taken = [], np.zeros((0, white.shape[1]), np.complex64)
    for _ in starts:
        weights = max((start - start @ taken.conj().T @ taken for start in starts), key=np.linalg.norm)
        weights = weights / np.linalg.norm(weights)
        for _ in range(ROUNDS):
            output = white @ weights
            moved = ((output * (output.real**2 + output.imag**2)).conj() @ white).conj() / len(white) - 2 * weights
            moved -= moved @ taken.conj().T @ taken
            weights, before = moved / np.linalg.norm(moved), weights
            if abs(np.vdot(before, weights)) > 1 - SETTLED:
                break
        found.append(weights)
        output = white @ weights
        delayed = np.array([np.roll(output, lag) for lag in range(-TAPS // 2, TAPS // 2 + 1)]).conj() @ white
        _, sizes, directions = np.linalg.svd(delayed.conj() / len(white), full_matrices=False)
        taken = directions[sizes > 0.7]
    return np.array(found)


def _centred(taps: Array) -> Array:
    """With each output moved by whole symbols, so that its taps have room on both sides."""
    padded, power = np.pad(taps, ((0, 0), (0, 0), (TAPS, TAPS))), np.sum(abs(taps) ** 2, axis=1)
    shifts = 2 * np.rint(power @ (np.arange(TAPS) - TAPS // 2) / (2 * power.sum(axis=1))).astype(int)
    return np.array([row[:, TAPS + shift : 2 * TAPS + shift] for row, shift in zip(padded, shifts, strict=True)])


def _pilot_places(field: Array, symbols: Array) -> Array | None:
    """Which of the `symbols` have a pilot in the middle of their taps. PMD spreads its power to both sides."""
    power = np.sum(abs(field[:, TAPS // 2 :][:, : 2 * symbols[-1]]) ** 2, axis=0)
    if (folded := folded_power(power.reshape(1, -1, 2).sum(axis=2))) is None:
        return None
    period, places = folded.shape[1], np.arange(folded.shape[1])
    middle = np.angle(np.maximum(folded[0], 0) ** 2 @ np.exp(2j * np.pi * places / period)) * period / (2 * np.pi)
    return np.asarray(symbols % period == round(middle) % period)


def _by_pilots(white: Array, outputs: int) -> Array:
    """Weights on the `white` samples around pilots, whose outputs are bright and of one size.

    They start from the directions in which those are brighter than other symbols. The Stokes vectors of two such
    outputs lie in a plane, whose normal parts X from Y (Szafraniec, Nebendahl and Marshall, Opt. Express 18, 2010).
    Then comes least squares against each output's own phase, on the first MOST_PILOTS.
    """
    strengths, modes = np.linalg.eigh(white.conj().T @ white)
    weights, white = modes[:, -outputs:] / np.sqrt(strengths[-outputs:]), white[:MOST_PILOTS]
    if outputs == 2:
        stokes = np.einsum("ni,aij,nj->an", (white @ weights).conj(), PAULI, white @ weights).real
        normal = np.linalg.eigh(stokes @ stokes.T)[1][:, 0]
        weights = weights @ np.linalg.eigh(np.tensordot(normal, PAULI, 1))[1].conj()
    inverse = np.linalg.pinv(white)
    for _ in range(ROUNDS):
        weights = inverse @ np.exp(1j * np.angle(white @ weights))
    return np.asarray(weights.T, np.complex64)
