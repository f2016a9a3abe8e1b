"""The paper in one page: dense, slow and in double precision. The tests hold the fast paths against it.

Sasai et al., "Linear Least Squares Estimation of Fiber-Longitudinal Optical Power Profile", J. Lightwave Technol.
42, 2024. Numbers in brackets are its equations. Its fields are the complex conjugates of ours, so its -j is our +j.

A field is (polarisations, samples): one period, at `rate_hz`, of unit power in all. The cubic term is three times as
wide as the signal, so give four samples per symbol. The unknowns are gamma'(z) = gamma P(z) in 1/km, its (2).

    g = matrix_g(sent, rate_hz, fibre, z_km, dz_km)
    gamma_prime = solve(g, received - linear_term(sent, rate_hz, fibre))
    profile_mw = power_mw(gamma_prime, gamma_per_w_km, len(sent))
"""

from collections.abc import Sequence

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.model.fibre import MANAKOV, Fibre
from rxdsp.ppe.model.part import LinkPart, carried


def through(parts: Sequence[LinkPart], field: Array, rate_hz: float) -> Array:
    """D A: the field after a stretch of the link, with no nonlinearity. The paper's D is dispersion alone."""
    f_hz = np.fft.fftfreq(field.shape[-1], 1 / rate_hz)
    return np.fft.ifft(carried(parts, np.fft.fft(field.astype(complex)), f_hz))


def linear_term(sent: Array, rate_hz: float, fibre: Fibre) -> Array:
    """A0[L] = D(0, L) A[0], the first term of (4) and (5)."""
    return through(fibre.ahead_of(fibre.ends_km[-1]), sent, rate_hz)


def nonlinear_term(field: Array) -> Array:
    """N[A] = (|A|^2 - 2) A as in (9), or (|Ax|^2 + |Ay|^2 - 3/2) A for two polarisations as in (16)."""
    return np.asarray((np.sum(abs(field) ** 2, axis=0) - (2 if len(field) == 1 else 3 / 2)) * field)


def column_g(sent: Array, rate_hz: float, fibre: Fibre, z_km: float, dz_km: float) -> Array:
    """g_k = j dz D(z_k, L) N[D(0, z_k) A[0]], which is (9). Shaped like a field, in km."""
    there = through(fibre.ahead_of(z_km), sent, rate_hz)
    return 1j * dz_km * through(fibre.behind(z_km), nonlinear_term(there), rate_hz)


def matrix_g(sent: Array, rate_hz: float, fibre: Fibre, z_km: Array, dz_km: float) -> Array:
    """G = [g_0 ... g_K-1], which is (8): (polarisations * samples, places), with X above Y as in (17)."""
    return np.stack([column_g(sent, rate_hz, fibre, place_km, dz_km).ravel() for place_km in z_km], axis=1)


def correlation(g: Array, perturbation: Array) -> Array:
    """Re[G'A1]: the correlation method of section II-C, and the right side of (11). One value per place."""
    return np.asarray((g.conj().T @ perturbation.ravel()).real)


def solve(g: Array, perturbation: Array) -> Array:
    """gamma' = inv(Re[G'G]) Re[G'A1], which is (11): the real vector that minimises |A1 - G gamma'|^2, (10)."""
    return np.asarray(np.linalg.solve((g.conj().T @ g).real, correlation(g, perturbation)))


def solve_augmented(g: Array, linear: Array, received: Array) -> Array:
    """Remark 1: with H = [G A0], inv(H'H) H'A is c [gamma' 1]. So the received field may have any gain and phase c."""
    h = np.c_[g, linear.ravel()]
    scaled = np.linalg.solve(h.conj().T @ h, h.conj().T @ received.ravel())
    return np.asarray((scaled[:-1] / scaled[-1]).real)


def covariance(g: Array, noise: float) -> Array:
    """(noise / 2) inv(Re[G'G]) in 1/km^2: that of (11), for white noise of that power in each complex sample."""
    return np.asarray(noise / 2 * np.linalg.inv((g.conj().T @ g).real))


def power_mw(gamma_prime: Array, gamma_per_w_km: Array | float, polarisations: int) -> Array:
    """P = gamma' / gamma, from (2). For two polarisations gamma has the Manakov equation's 8/9 (Appendix A)."""
    return np.asarray(1e3 * gamma_prime / (gamma_per_w_km * (MANAKOV if polarisations == 2 else 1)))
