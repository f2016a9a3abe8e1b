"""What carrier recovery does to the normal equations. It cannot tell slow nonlinear phase from the lasers'."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import eigh

from rxdsp.dsp.recovery.phase import smoother_response
from rxdsp.link import Array
from rxdsp.ppe.observation import Carrier

MAX_TRACKED = 0.6


@dataclass(frozen=True)
class CarrierTerms:
    """Each is (cells, cells), in the units of Re[G'G].

    signal       the part of Re[G'G] that carrier recovery removes from the signal
    noise        the part that it removes from the covariance of G'y
    phase_noise  the covariance of G'y from the laser phase noise that it leaves
    """

    signal: Array
    noise: Array
    phase_noise: Array

    @classmethod
    def none(cls, cells: int) -> "CarrierTerms":
        """For data that no carrier recovery has touched."""
        return cls(*np.zeros((3, cells, cells)))


def carrier_terms(
    phases: Array, gram: Array, carrier: Carrier, symbols: int, repeats: float, with_mean: bool
) -> CarrierTerms:
    """Phi' w Phi, with w = H, 2H - H^2, and (1 - H)^2 walk / (omega^2 symbols repeats).

    Carrier recovery with the response H takes j A H Phi p out of the data; the rest follows from that. `phases` is
    Phi, the real FFT of each column's phase in rad/mW: (cells, chunks, bins). `gram` is Re[G'G], (cells, cells).
    """
    weights = _weights(np.arange(phases.shape[2]) / symbols, carrier, symbols, repeats, with_mean)
    flat = phases.reshape(len(phases), -1).view(np.float32)
    roots = np.sqrt(np.tile(weights.repeat(2, axis=1), phases.shape[1])).astype(np.float32)
    return _within(CarrierTerms(*np.array([(scaled := flat * root) @ scaled.T for root in roots], float)), gram)


def _weights(f: Array, carrier: Carrier, symbols: int, repeats: float, with_mean: bool) -> Array:
    """The three w, at the frequencies `f` in cycles per symbol."""
    follows = smoother_response(f, carrier.window)
    left = (1 - follows) ** 2 * carrier.walk / ((2 * np.pi * np.maximum(f, 1 / symbols)) ** 2 * symbols * repeats)
    return np.asarray(np.array([follows, 2 * follows - follows**2, left]) * np.where(f > 0, 2, with_mean))


class PooledPhases:
    """Phi' Phi in frequency bands a tenth wide, over which w hardly changes. It serves any carrier at little cost."""

    def __init__(self, phases: Array, symbols: int) -> None:
        bins, self._symbols = phases.shape[2], symbols
        edges = np.unique(np.r_[0, np.geomspace(1, bins, math.ceil(10 * math.log(bins)) + 2).round().astype(int)])
        pools = (phases[..., first:last].reshape(len(phases), -1) for first, last in pairwise(edges))
        self._products = np.array([(pool @ pool.conj().T).real for pool in pools], float)
        self._f = (edges[1:] + edges[:-1] - 1) / (2 * symbols)

    def carrier_terms(self, gram: Array, carrier: Carrier, repeats: float, with_mean: bool) -> CarrierTerms:
        """As the function of that name."""
        weights = _weights(self._f, carrier, self._symbols, repeats, with_mean)
        return _within(CarrierTerms(*np.tensordot(weights, self._products, 1)), gram)


def _within(terms: CarrierTerms, gram: Array) -> CarrierTerms:
    """The terms, held to MAX_TRACKED of `gram` along each of their generalised eigenvectors.

    A bright header's slow phase can be nearly all of a column. What is left of it is then smaller than the error of
    these terms, and a solve would overshoot. Refinement makes up for what is held back here.
    """
    if np.max(np.diag(terms.noise) / np.diag(gram)) < MAX_TRACKED / 2:
        return terms
    shares, modes = eigh(terms.noise, gram + 1e-4 * np.diag(np.diag(gram)))
    shrink = modes * np.sqrt(MAX_TRACKED / np.maximum(shares, MAX_TRACKED)) @ np.linalg.inv(modes)
    return CarrierTerms(*(shrink.T @ term @ shrink for term in (terms.signal, terms.noise, terms.phase_noise)))
