"""Parts that shape the spectrum. The receiver leaves them in: dividing by a filter would blow up its stop band."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline

from rxdsp.link import Array, phasor
from rxdsp.ppe.link.parts import LinkPart, mixed


@dataclass(frozen=True)
class Filter(LinkPart):
    """The same for both polarisations. `gain` makes up for the power that it takes, which the profile shows."""

    gain: float = field(default=1.0, kw_only=True)

    @abstractmethod
    def response(self, f_hz: Array) -> Array:
        """In amplitude, without the `gain`."""

    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        return np.asarray(spectrum * (self.gain * self.response(f_hz)).astype(np.complex64))

    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        return spectrum

    def at_unit_power(self, spectrum: Array, f_hz: Array) -> Self:
        power = np.sum(abs(spectrum.reshape(-1, len(f_hz))) ** 2, axis=0, dtype=float)
        return replace(self, gain=float(np.sqrt(power.sum() / (power @ abs(self.response(f_hz)) ** 2))))


@dataclass(frozen=True)
class Passband(Filter):
    """A ROADM's port as a super-Gaussian: its power is 2^-(|2 (f - offset) / width|^(2 order))."""

    width_ghz: float
    offset_ghz: float
    order: float

    def response(self, f_hz: Array) -> Array:
        distance = np.minimum(abs(2 * (1e-9 * f_hz - self.offset_ghz) / self.width_ghz), 100 ** (0.5 / self.order))
        return np.asarray(np.exp2(-0.5 * distance ** (2 * self.order)))


@dataclass(frozen=True)
class MeasuredResponse(Filter):
    """Any smooth response: exp of a spline through `logarithm` at `f_hz`, which keeps its value beyond them."""

    f_hz: tuple[float, ...]
    logarithm: tuple[complex, ...]

    def response(self, f_hz: Array) -> Array:
        spline = CubicSpline(self.f_hz, self.logarithm, bc_type="natural")
        return np.asarray(np.exp(spline(np.clip(f_hz, self.f_hz[0], self.f_hz[-1]))))


@dataclass(frozen=True)
class Echo(LinkPart):
    """A copy that joins the signal `delay_ns` late: 1 + E exp(-j 2 pi f delay), with the rows of E in `jones`.

    A reflection has a new phase in each capture. E is its mean over those that were averaged.
    """

    delay_ns: float
    jones: tuple[tuple[complex, ...], ...]

    def copy(self, spectrum: Array, f_hz: Array) -> Array:
        """The late light alone."""
        late = spectrum * phasor(-2e-9 * np.pi * self.delay_ns * f_hz)
        return mixed(np.array(self.jones, np.complex64)[..., None], late)

    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        return np.asarray(spectrum + self.copy(spectrum, f_hz))

    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        return spectrum
