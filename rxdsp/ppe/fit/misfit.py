"""The general guard: what is locked to the pattern and not in the model, measured without knowing its cause.

Misfit that looks like no Kerr light is as harmless as noise, and the solve counts it as noise. The rest harms twice:

- Along the columns of G it goes into the profile, and leaves no residual. But it lies as much along their siblings:
  the same columns in quadrature, or with opposite signs in two halves of the spectrum.
- Kerr light that the link has turned away from the columns is missing from the profile, and shows in the residual.
  So do a converter's noise and neighbours that repeat with the pattern, which must not be taken for it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.ndimage import maximum_filter1d

from rxdsp.dsp import fourier
from rxdsp.link import Array
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.solve import Solution, floored
from rxdsp.ppe.model.layout import Layout

GROUPS, MIN_SHARED = 32, 0.1
ERROR_KM = 10.0
SHARES = np.r_[0, np.geomspace(1e-4, 3, 120)]
# Twice the logarithm of the likelihood ratio that a sibling's share must reach. Noise passes it once in 2,000 times.
EVIDENCE = 11.0
SIGMAS, MIN_LOCKED = 4.0, 0.015
# Stray light shows in the siblings only by how it differs from band to band: on simulated links, by about a quarter.
STRAY_PER_SIBLING = 4.0
SLOW_SAMPLES, NEIGHBOURS_TURNS = 32, 1.1


def error_shape(z_km: Array, power_mw: Array) -> Array:
    """The covariance in mW^2 of an error that is as large as the power, and alike over ERROR_KM."""
    size = np.sqrt((power_mw**2 + np.mean(power_mw) ** 2) / 2)
    return np.asarray(np.outer(size, size) * (np.exp(-abs(z_km[:, None] - z_km) / ERROR_KM) + 0.1 * np.eye(len(z_km))))


def _smooth_shape(z_km: Array, power_mw: Array) -> Array:
    """Half `error_shape`, and half an error that is alike over a third of the link, as what builds up along it is."""
    lasting = np.outer(power_mw, power_mw) * np.exp(-3 * abs(z_km[:, None] - z_km) / z_km[-1])
    return np.asarray((error_shape(z_km, power_mw) + lasting) / 2)


def guard_shape(z_km: Array, power_mw: Array) -> Array:
    """`_smooth_shape` on a profile's own cells, where a bright one's error also rings into the dim ones beside it."""
    return np.asarray(_smooth_shape(z_km, power_mw) + np.diag((maximum_filter1d(power_mw, 3) - power_mw) ** 2))


@dataclass(frozen=True)
class Siblings:
    """Profiles in mW on long cells at `z_km` that should be 0, (siblings, cells), with the covariance of each."""

    z_km: Array
    power_mw: Array
    values: Array
    covariances: Array

    @classmethod
    def of(cls, layout: Layout, gram: Array, solution: Solution, unexplained: Array, f_baud: Array) -> "Siblings":
        """From Re[G'G] and `unexplained` = G'r for the residual r, in each of the bands at `f_baud`.

        With the bands' signs s, a sibling is inv(N) sum Re[conj(s R) / noise G'r]. N is the weighted sum of Re[G'G],
        less the part that the profile itself has taken.
        """
        groups, cells = layout.groups(min(GROUPS, layout.size // 2)).astype(np.float32), layout.size
        weight = abs(solution.response) ** 2 / solution.noise
        gram = groups.T @ gram[:, :cells, :cells] @ groups * weight[:, None, None]
        gradient = (solution.response.conj() / solution.noise)[:, None] * unexplained[:, :cells] @ groups
        whole, values, covariances = gram.sum(axis=0), [], []
        whole += 1e-5 * np.diag(np.diag(whole))
        for signs in _signs(f_baud, np.einsum("bii->b", gram)):
            shared = np.tensordot(signs.real, gram, 1)
            taken = np.linalg.solve(whole, shared).T
            strengths, modes = eigh(whole - taken @ shared, whole)
            along = ((signs.conj() @ gradient).real - taken @ gradient.sum(axis=0).real) @ modes
            # What only one half of the spectrum resolves has no sibling.
            strengths = np.where(strengths > MIN_SHARED, strengths, 1e-4)
            values.append(modes @ (along * (strengths > MIN_SHARED) / strengths))
            covariances.append(modes / strengths @ modes.T / 2)
        means = groups / groups.sum(axis=0)
        return cls(layout.z_km @ means, solution.values[:cells] @ means, np.array(values), np.array(covariances))

    def __sub__(self, other: "Siblings") -> "Siblings":
        """Those of the change from another profile on the same cells. What is wrong with both alike drops out."""
        return replace(self, values=self.values - other.values, covariances=self.covariances + other.covariances)

    def shares(self) -> Array:
        """For each sibling, the likeliest a if it has the covariance C + a^2 `_smooth_shape`; or 0 without EVIDENCE."""
        shape, found = _smooth_shape(self.z_km, self.power_mw), []
        for values, covariance in zip(self.values, self.covariances, strict=True):
            strengths, modes = eigh(shape, covariance)
            variances = 1 + np.outer(SHARES**2, np.maximum(strengths, 0))
            deviance = np.sum((values @ modes) ** 2 / variances + np.log(variances), axis=1)
            found.append(SHARES[deviance.argmin()] * (deviance[0] - deviance.min() > EVIDENCE))
        return np.array(found)


def _signs(f_baud: Array, strength: Array) -> list[Array]:
    """Quadrature; upper against lower; and outer against inner, split where each has half of the `strength`."""
    order = np.argsort(abs(f_baud))
    middle = abs(f_baud)[order][np.searchsorted(np.cumsum(strength[order]), strength.sum() / 2)]
    return [np.full(len(f_baud), 1j), np.sign(f_baud), np.where(abs(f_baud) >= middle, 1.0, -1.0)]


@dataclass(frozen=True)
class Misfit:
    """`locked` is the power that repeats with the pattern and is not in the model, over that of the noise alone.

    It is 0 unless significant, and None where the noise alone was not measured. `stray` is the Kerr light in the
    residual over that in the model, and `most_stray` what that would be if all that is locked were Kerr light.
    """

    siblings: Siblings
    locked: float | None = None
    stray: float = 0.0
    most_stray: float = 0.0

    @classmethod
    def of_pattern(
        cls, siblings: Siblings, columns: Columns, residual: Array, light: Array, noise: Array | None
    ) -> "Misfit":
        """From a folded sum's banded `residual`, its model's Kerr `light`, and its `noise` alone."""
        if noise is None:
            return cls(siblings)
        if not (locked := _locked_power(columns, residual, noise)):
            return cls(siblings, 0.0)
        light, beyond_noise = (
            columns.project(light).rest,
            np.sum(abs(residual) ** 2) - noise @ columns.freedom,
        )
        most = float(np.clip(beyond_noise / (np.sum(abs(light) ** 2) + 1e-30), 0, 1))
        stray = min(most, STRAY_PER_SIBLING * float(siblings.shares().max()))
        # Neighbours turn the signal slowly and do little else. The channel's own light has no more of that than G.
        if stray and _slow_turns(columns, residual) > NEIGHBOURS_TURNS * most * _slow_turns(columns, light):
            stray = 0.0
        return cls(siblings, locked, stray, most)

    @property
    def share(self) -> float:
        """The profile's error over its power: the a of `Siblings.shares`, with the stray light."""
        return float(np.hypot(self.siblings.shares().max(), self.stray))

    def outlasts(self, scatter: float) -> bool:
        """Whether it still shows against noise that has `scatter` times the variance of white noise."""
        siblings = replace(self.siblings, covariances=self.siblings.covariances * scatter)
        return bool(self.stray or siblings.shares().any())

    def since(self, earlier: "Misfit") -> float:
        """The `share` for the difference from an `earlier` profile on the same cells."""
        return STRAY_PER_SIBLING * float((self.siblings - earlier.siblings).shares().max())


def _locked_power(columns: Columns, residual: Array, noise: Array) -> float:
    """The mean over bands of |r|^2 / `noise` - 1, for the banded `residual` r. 0 if chance or rounding may give it."""
    freedom = columns.freedom
    locked = float(np.mean(np.sum(abs(residual) ** 2, axis=(1, 2)) / freedom / floored(noise) - noise / floored(noise)))
    return locked if locked > max(SIGMAS * np.sqrt(2 / freedom.sum()), MIN_LOCKED) else 0.0


def _slow_turns(columns: Columns, banded: Array) -> float:
    """How much of a field is a slow turn of the signal's phase and polarisation.

    It is the mean of |sum(field A')|^2 over short boxes, less that against another stretch of the signal A.
    """
    field, sent = fourier.ifft(columns.grid.unbanded(banded)[0]), fourier.ifft(columns.linear[0])
    boxes, powers = field.shape[1] // SLOW_SAMPLES, []
    for shift in (0, round(0.382 * field.shape[1])):
        pair = field, np.roll(sent, shift, axis=1)
        x, a = (rows[:, : boxes * SLOW_SAMPLES].reshape(len(rows), boxes, -1).astype(complex) for rows in pair)
        powers.append(np.sum(abs(np.vecdot(a[None], x[:, None])) ** 2) / boxes)
    return float(powers[0] - powers[1])
