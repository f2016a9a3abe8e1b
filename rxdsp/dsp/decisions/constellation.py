"""A constellation in Gaussian noise, fitted to soft symbols, and what it says of each: the posterior mean.

The fit is expectation maximisation (Dempster, Laird and Rubin, J. R. Stat. Soc. B 39, 1977) on a histogram. A Gaussian
is the product of one along I and one along Q, so each sum over the points is one matrix product.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rxdsp.link import Array

# The tables have so many steps in a pitch, and reach so many pitches beyond the outermost point.
STEPS, MARGIN = 32, 1.5
# A noise power, in pitches squared, that makes one error in 600. With less, a boundary would be sharper than a step.
LEAST_TABLE_NOISE = 0.045
ROUNDS, SETTLED = 60, 1e-4


@dataclass(frozen=True)
class Constellation:
    """The ideal `points`, of which the nearest are 1 apart, are sent with these `priors`, and arrive at `centres`.

    `noise` is the power of the complex noise. All is the same after a quarter turn.
    """

    points: Array
    priors: Array
    centres: Array
    noise: float

    @property
    def power(self) -> float:
        """Of what is sent."""
        return float(self.priors @ abs(self.points) ** 2)

    @property
    def gain(self) -> complex:
        """The least-squares factor from the points to the centres."""
        return complex(self.priors @ (self.centres * self.points.conj()) / self.power)

    @cached_property
    def axis(self) -> Array:
        """The middles of the tables' steps along I or Q."""
        half = round((self.points.real.max() + MARGIN) * STEPS)
        return np.asarray((np.arange(-half, half) + 0.5) / STEPS)

    @cached_property
    def middles(self) -> Array:
        """The soft symbol of each place, as a table (I, Q)."""
        return np.asarray(np.add.outer(self.axis, 1j * self.axis), np.complex64)

    def places(self, soft: Array) -> Array:
        """Of each soft symbol in a flattened table."""
        size = len(self.axis)
        steps = np.clip(np.ascontiguousarray(soft, np.complex64).view(np.float32) * STEPS + size // 2, 0, size - 1)
        steps = steps.astype(np.intp)
        return np.asarray(steps[..., ::2] * size + steps[..., 1::2])

    def along_axes(self, least_noise: float = LEAST_TABLE_NOISE) -> tuple[Array, Array]:
        """The factors of each point's likelihood along I, with its prior, and along Q. Each is (steps, points)."""
        noise = max(self.noise, least_noise)
        i, q = (np.exp(-((self.axis[:, None] - part) ** 2) / noise) for part in (self.centres.real, self.centres.imag))
        return i * self.priors, q

    @cached_property
    def posterior_means(self) -> Array:
        """E[point | soft symbol], as a table (I, Q)."""
        i, q = self.along_axes()
        means = ((i * self.points.real) @ q.T + 1j * ((i * self.points.imag) @ q.T)) / (i @ q.T + 1e-300)
        return np.asarray(means, np.complex64)

    @cached_property
    def posterior_powers(self) -> Array:
        """E[|point|^2 | soft symbol], as a table (I, Q)."""
        i, q = self.along_axes()
        return np.asarray((i * abs(self.points) ** 2) @ q.T / (i @ q.T + 1e-300))

    def log_joint(self, soft: Array) -> Array:
        """ln of each point's prior times its likelihood, (..., points)."""
        squares = abs(soft[..., None] - self.centres.astype(np.complex64)) ** 2
        return np.asarray(np.log(self.priors / (np.pi * self.noise) + 1e-30) - squares / self.noise)

    def fitted(self, soft: Array) -> "Constellation":
        """With the priors, the noise and the centres that are likeliest for the `soft` symbols.

        The centres are g (d + b d^3), with the cube taken in each lane, since a driver compresses the outer levels.
        """
        size, found, points = len(self.axis), self, self.points
        counts = np.bincount(self.places(soft).ravel(), minlength=size**2).reshape(size, size) / soft.size
        power = counts.sum(axis=0) @ self.axis**2 + counts.sum(axis=1) @ self.axis**2
        turned = np.mean([abs(points[:, None] - points * 1j**k) < 1e-6 for k in range(4)], axis=0)
        for _ in range(ROUNDS):
            i, q = found.along_axes()
            ratio = counts / (i @ q.T + 1e-300)
            by_i, by_q = i * (ratio @ q), q * (ratio.T @ i)
            shares, sums = by_i.sum(axis=0), self.axis @ by_i + 1j * (self.axis @ by_q)
            centres = _fitted_centres(points, shares, sums)
            noise = power - 2 * np.vdot(centres, sums).real + shares @ abs(centres) ** 2
            before, found = found, replace(found, priors=turned @ shares, centres=centres, noise=max(noise, 1e-4))
            if abs(found.noise / before.noise - 1) < SETTLED and abs(found.gain - before.gain) < SETTLED:
                break
        return found


def _fitted_centres(points: Array, shares: Array, sums: Array) -> Array:
    """Least squares for g (d + b d^3), from each point's share of the symbols and their sum."""
    power, cubes = shares @ abs(points) ** 2, points.real**3 + 1j * points.imag**3
    gain, bend = np.vdot(points, sums) / power, cubes - points * (shares @ (cubes * points.conj()).real / power)
    compression = np.vdot(gain * bend, sums).real / (abs(gain) ** 2 * (shares @ abs(bend) ** 2) + 1e-6)
    return np.asarray(gain * (points + compression * bend))
