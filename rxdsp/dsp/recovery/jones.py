"""A low-order model of a 2x2 channel, which can be carried past the band where there is a signal to train on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial
from scipy.linalg import schur

from rxdsp.link import Array

PAULI = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
BAND_EDGE = 0.25
# What the polynomials may miss, as a share of the signal's power and against the noise of the measured response.
MOST_MISSED, MISSED_OVER_NOISE = 1e-3, 4.0


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose of each matrix in (..., rows, columns)."""
    return matrices.conj().swapaxes(-1, -2)


def logarithm(matrices: Array) -> Array:
    """The complex vectors v (..., 3) in M = c exp(v . sigma), for M (..., 2, 2). Im v is a rotation, Re v PDL."""
    gibbs = np.einsum("sij,...ji->...s", PAULI, matrices) / np.trace(matrices, axis1=-2, axis2=-1)[..., None]
    size = np.sqrt(np.sum(gibbs**2, axis=-1, keepdims=True)) + 1e-12
    return np.asarray(gibbs * np.arctanh(size) / size)


def exponential(vectors: Array) -> Array:
    """exp(v . sigma) = cosh|v| + v . sigma sinh|v| / |v|, as (..., 2, 2) for v (..., 3). sigma are Pauli's matrices."""
    size = np.sqrt(np.sum(vectors**2, axis=-1) + 0j)[..., None, None] + 1e-12
    return np.asarray(np.cosh(size) * np.eye(2) + np.tensordot(vectors, PAULI, 1) * (np.sinh(size) / size))


@dataclass(frozen=True)
class JonesModel:
    """H(f) = exp(j phase(f)) M exp(v(f) . sigma) U exp(-j 2 pi f delays) U', f in cycles per sample.

    `phase`, `rotation` and `pdl` are polynomials in f. The response that both polarisations share is left alone
    beyond its delay and dispersion: the estimator fits it, over all captures at once. Where strong PMD of high order
    defeats the polynomials, a `spline` through what was measured takes the place of exp(v(f) . sigma).
    """

    phase: Array
    matrix: Array
    rotation: Array
    pdl: Array
    axes: Array
    delays: Array
    spline: Callable[[Array], Array] | None = None

    @property
    def pdl_tilt(self) -> float:
        """(a - b) / (a + b) for the largest and the smallest power transmission of M."""
        powers = np.linalg.svd(self.matrix, compute_uv=False) ** 2
        return float((powers[0] - powers[-1]) / powers.sum())

    def inverse(self, f: Array) -> Array:
        """inv H(f), as (frequencies, 2, 2). Beyond the signal's band, PDL keeps its value at the edge."""
        in_band = np.clip(f, -BAND_EDGE, BAND_EDGE)
        if self.spline:
            middle = np.linalg.inv(self.spline(in_band))
        else:
            middle = exponential(-(1j * polynomial.polyval(f, self.rotation) + polynomial.polyval(in_band, self.pdl)).T)
        undone = _delay(self.axes, -self.delays, f) @ middle @ np.linalg.inv(self.matrix)
        return np.asarray(undone * np.exp(-1j * polynomial.polyval(f, self.phase))[:, None, None])


def input_axes(response: Array, f: Array, count: int = 4) -> Array:
    """The PMD vector in symbols in `count` parts of the band, then the PDL vector: (count + 1, 3), at the input.

    They do not depend on how the polarisation lies at the receiver. `response` and `f` are as `fit_channel` takes them.
    """
    steps = logarithm(np.linalg.solve(response[:-1], response[1:])).imag / (2 * np.pi * (f[1] - f[0]))
    square = np.sum(adjoint(response) @ response, axis=0)
    tilt = np.einsum("sij,ji->s", PAULI, square).real / np.trace(square).real
    return np.array([*(part.mean(axis=0) for part in np.array_split(steps, count)), tilt])


def _delay(axes: Array, delays: Array, f: Array) -> Array:
    """U exp(-j 2 pi f delays) U', as (frequencies, 2, 2): first-order PMD, with `delays` (2,) in samples."""
    return np.asarray((axes * np.exp(-2j * np.pi * np.outer(f, delays))[:, None]) @ adjoint(axes))


def fit_channel(response: Array, f: Array, noise: float = 0.0) -> JonesModel:
    """Fit a response (bands, 2, 2), measured on evenly spaced frequencies `f` in cycles per sample.

    Its error is the share `noise` of its power.
    """
    left, strength, right = np.linalg.svd(response)
    unitary, weight = left @ right, strength.prod(axis=1)
    weight = np.sqrt(weight / weight.max()) * np.where(abs(f) < 0.9 * BAND_EDGE, 1, 0.6)
    # The eigenvectors of the step from band to band are the principal states (Heffner, 1992).
    left, _, right = np.linalg.svd(np.sum(adjoint(unitary[:-1]) @ unitary[1:], axis=0))
    turns, axes = schur(left @ right, output="complex")
    delays = -np.angle(np.diag(turns)) / (2 * np.pi * (f[1] - f[0]))
    rest = response @ _delay(axes, -delays, f)
    determinant = np.linalg.det(rest)
    gain, angle = np.sqrt(abs(determinant)), np.unwrap(np.angle(determinant)) / 2
    normalised = rest / (gain * np.exp(1j * angle))[:, None, None]
    matrix = np.average(normalised, axis=0, weights=weight**2)
    vectors = logarithm(np.linalg.inv(matrix) @ rest)
    model = JonesModel(
        phase=polynomial.polyfit(f, angle, 2, w=weight),
        matrix=matrix * gain.mean(),
        rotation=polynomial.polyfit(f, vectors.imag, 3, w=weight),
        pdl=polynomial.polyfit(f, vectors.real, 2, w=weight),
        axes=axes,
        delays=delays,
    )
    left = model.inverse(f) @ response
    missed = 1 - np.sum(abs(np.trace(left, axis1=1, axis2=2)) ** 2) / (2 * np.sum(abs(left) ** 2))
    if missed < max(MOST_MISSED, MISSED_OVER_NOISE * noise):
        return model
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    matrix = normalised[len(f) // 2]
    return replace(model, matrix=matrix * gain.mean(), spline=CubicSpline(f, np.linalg.solve(matrix, normalised)))
