"""From statistics to a profile, its covariance, and the receiver's response."""

from dataclasses import dataclass
from functools import cache
from statistics import median

import numpy as np

from rxdsp.config.estimation import PpeSettings
from rxdsp.link import Array
from rxdsp.ppe.fit.equations.normal import NormalEquations

ROUNDS = 5
# How much the response may bend from band to band where nothing measures it.
BEND = 0.004
NOISE_FLOOR = 0.01
RIDGE = 1e-9
NO_EXTRAS = np.empty(0)


@dataclass(frozen=True)
class Solution:
    """`values` are powers in mW, then any further unknowns. A regularised estimate expects `blur` @ truth.

    `response` (R) and `noise` have one value per band. `image` is the coefficient of conj A(-f), (bands,
    polarisations), and `image_weight` its inverse variance. `information` is Re[G'G], summed over bands with their
    weights.
    """

    values: Array
    covariance: Array
    blur: Array | None
    response: Array
    noise: Array
    image: Array
    image_weight: Array
    information: Array

    @property
    def sigma(self) -> Array:
        """The standard deviation of each of `values`."""
        return np.asarray(np.sqrt(np.maximum(np.diag(self.covariance), 0)))


def solve(
    equations: NormalEquations,
    settings: PpeSettings,
    extra_sigmas: Array = NO_EXTRAS,
    rounds: int = ROUNDS,
    known_noise: Array | None = None,
) -> Solution:
    """p = inv(sum w |R|^2 Re[G'G]) sum w Re[conj(R) G'y], summed over bands with w = 1 / noise power.

    This is the paper's (11) with weights, and with the response R fitted by turns. The last unknowns are held
    to 0 +- `extra_sigmas`. The noise is fitted too, unless it is known.
    """
    s, size = equations, equations.cross.shape[1]
    measured = s.direct.weight.sum(axis=1)
    calibrated, values, prior = bool(measured.any()), np.zeros(size), np.zeros(size)
    cells = size - len(extra_sigmas)
    prior[cells:] = 0.5 / extra_sigmas**2
    response, noise = np.ones(len(s.gram), complex), floored(s.energy / s.freedom, calibrated)
    for turn in range(rounds):
        pushed = (s.gram @ values.astype(np.float32)).astype(float)
        if known_noise is not None:
            noise = known_noise
        elif turn:
            noise = _noise(s, values, pushed, response, calibrated)
        if calibrated:
            response, stiffness = _response(s, values, pushed, noise)
        weight = abs(response) ** 2 / noise
        in_band = np.average(weight, weights=measured if calibrated else None)
        full = np.tensordot(weight.astype(np.float32), s.gram, 1).astype(float)
        normal = full - in_band * s.carrier.signal + np.diag(prior)
        inverse, blur = regularised_inverse(normal, settings, cells)
        values = inverse @ (((response.conj() / noise) @ s.cross).real - in_band * s.restored)
    spread = (full - in_band * s.carrier.noise + np.diag(prior)) / 2 + in_band**2 * s.carrier.phase_noise
    covariance = inverse @ spread @ inverse
    if calibrated:
        covariance += _response_covariance(inverse, pushed * (abs(response) / noise)[:, None], stiffness)
    image, image_weight = _image(s, values, response, noise)
    return Solution(values, covariance, blur, response, noise, image, image_weight, full)


def floored(noise: Array, calibrated: bool = True) -> Array:
    """A band that the scope cut off has no noise either, and must not get an endless weight."""
    if not calibrated:
        return np.full(len(noise), max(noise.mean(), 1e-30))
    # A band is raised only if both of its neighbours are far above it.
    noise = np.concatenate([noise[:1], np.maximum(noise[1:-1], np.minimum(noise[:-2], noise[2:]) / 2), noise[-1:]])
    return np.asarray(np.maximum(noise, NOISE_FLOOR * _median(noise[len(noise) // 4 : -len(noise) // 4]) + 1e-30))


def _median(values: Array) -> float:
    """Of a few values, in a tenth of NumPy's time."""
    return float(median(values.tolist()))


@cache
def _differences(bands: int) -> tuple[Array, Array]:
    """The matrix that takes a response to its bends, and the quadratic form of its slopes."""
    bend, slope = (np.diff(np.eye(bands), order, axis=0) for order in (2, 1))
    return bend, slope.T @ slope


def _noise(s: NormalEquations, values: Array, pushed: Array, response: Array, calibrated: bool) -> Array:
    """|y - R G p|^2 per complex value in each band. `pushed` is Re[G'G] p, (bands, cells)."""
    left = s.energy - 2 * (response.conj() * (s.cross @ values)).real + abs(response) ** 2 * (pushed @ values)
    return floored(np.maximum(left, 1e-6 * s.energy) / s.freedom, calibrated)


def _response(s: NormalEquations, values: Array, pushed: Array, noise: Array) -> tuple[Array, Array]:
    """A smooth R, from the sent field within its band and from the nonlinear light outside; and its stiffness."""
    weight = s.direct.weight.sum(axis=1)
    linear = s.direct.data.sum(axis=1) / (weight + s.direct.columns.sum(axis=1) @ values + 1e-30)
    information = (weight + pushed @ values) / noise
    # Noise passes the same filters, so a bend in its spectrum allows one in the response.
    level = np.sqrt(noise / _median(noise[weight > 0]))
    slack = BEND**2 + np.maximum(np.diff(np.minimum(level, 1), 2) ** 2 - 9 / s.freedom[1:-1], 0)
    bend, slopes = _differences(len(noise))
    stiffness = np.diag(information) + bend.T @ (bend / (2 * slack[:, None])) + slopes * (2 if values.any() else 1e4)
    seen = (weight * linear + s.cross @ values) / noise
    return np.linalg.solve(stiffness, seen.view(float).reshape(-1, 2)) @ np.array([1, 1j]), stiffness


def _response_covariance(inverse: Array, coupling: Array, stiffness: Array) -> Array:
    """What the unknown |R| adds to the profile's covariance, by the inverse of a partitioned matrix."""
    shift = inverse @ coupling.T
    return np.asarray(shift @ np.linalg.solve(stiffness - coupling @ shift, shift.T) / 2)


def _image(s: NormalEquations, values: Array, response: Array, noise: Array) -> tuple[Array, Array]:
    """The coefficient of conj A(-f) at the transmitter in each band and polarisation, and its inverse variance."""
    weight = s.image.weight
    image = (s.image.data / (response[:, None] + 1e-30) - s.image.columns @ values) / (weight + 1e-30)
    return image, weight * (abs(response) ** 2 / noise)[:, None]


def regularised_inverse(normal: Array, settings: PpeSettings, cells: int) -> tuple[Array, Array | None]:
    """The inverse, or a regularised one with its blur. The strength is relative to the largest eigenvalue."""
    scale = 1 / np.sqrt(np.diag(normal))
    scaled = normal * np.outer(scale, scale)
    if settings.regularisation == "none":
        return np.linalg.inv(scaled + RIDGE * np.eye(len(scale))) * np.outer(scale, scale), None
    strengths, modes = np.linalg.eigh(scaled)
    limit = settings.regularisation_strength * strengths[-1]
    if settings.regularisation == "tikhonov":
        gains = 1 / (np.maximum(strengths, 0) + limit)
    else:
        gains = (strengths > limit) / np.maximum(strengths, limit)
    inverse = (modes * gains) @ modes.T * np.outer(scale, scale)
    return inverse, (inverse @ normal)[:cells, :cells]
