"""The Link part interface: what something on the light's way does to the field, and what undoes that.

The field keeps unit power all along the link, as in the paper's (2). So amplifiers and losses are no parts: they
change only the power, which the span shapes describe (events/shapes.py).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rxdsp.link import Array, dispersion_phase_rad, phasor

# The place of the parts that lie ahead of the launch. Each must act on each polarisation by itself.
IN_TRANSMITTER_KM = -1.0


@dataclass(frozen=True)
class Parameter:
    """A field of a part that refinement fits, in that field's unit.

    A change of `step` probes its column. It is expected within `sigma` of where it began, and a round that moves it
    by more than `settled` is not the last.
    """

    step: float
    sigma: float
    settled: float = math.inf


@dataclass(frozen=True)
class LinkPart(ABC):
    """Linear and constant in time, at `z_km`. Spectra are (..., polarisations, bins) on the frequencies `f_hz`.

    A kind is a frozen dataclass of plain numbers, since G is cached by the link that it was built for.
    """

    z_km: float

    FITTED: ClassVar[Mapping[str, Parameter]] = {}

    @abstractmethod
    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        """A new spectrum: the field behind the part."""

    @abstractmethod
    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        """What the receiver does about the part: the inverse of `apply`, as far as the receiver takes it out."""

    @property
    def in_transmitter(self) -> bool:
        return self.z_km < 0


@dataclass(frozen=True)
class FibreSection(LinkPart):
    """The dispersion D of the fibre from `z_km` on: `beta2` in ps^2 and `beta3` in ps^3, over all its length."""

    beta2: float
    beta3: float

    def _response(self, f_hz: Array) -> Array:
        """exp(j (b2 w^2 / 2 - b3 w^3 / 6)), the linear term of the paper's (1), conjugated."""
        return phasor(dispersion_phase_rad(f_hz, self.beta2, self.beta3))

    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        return np.asarray(spectrum * self._response(f_hz))

    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        return np.asarray(spectrum * self._response(f_hz).conj())


@dataclass(frozen=True)
class RollOff(LinkPart):
    """A filter that is `droop_db` down at half the symbol rate. It falls with f^2 up to 0.6 symbol rates."""

    baud_hz: float
    droop_db: float = 0.0

    FITTED: ClassVar[Mapping[str, Parameter]] = {"droop_db": Parameter(step=0.5, sigma=1.5)}

    def _gain(self, f_hz: Array) -> Array:
        """In amplitude."""
        return np.asarray(10 ** (-self.droop_db / 20 * np.minimum(2 * abs(f_hz / self.baud_hz), 1.2) ** 2))

    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        return np.asarray(spectrum * self._gain(f_hz))

    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        return np.asarray(spectrum / self._gain(f_hz))


@dataclass(frozen=True)
class Birefringence(LinkPart):
    """Y leaves `y_delay_symbols` later than X. A linear receiver cannot tell where along the link that happened."""

    baud_hz: float
    y_delay_symbols: float = 0.0

    # A wrong delay lowers the whole profile by its square, which the round that finds it cannot yet see.
    FITTED: ClassVar[Mapping[str, Parameter]] = {"y_delay_symbols": Parameter(step=0.05, sigma=0.2, settled=0.02)}

    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        delayed = spectrum.astype(np.result_type(spectrum, np.complex64))
        delayed[..., 1, :] *= np.exp(-2j * np.pi * (f_hz / self.baud_hz) * self.y_delay_symbols)
        return delayed

    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        return self.apply(spectrum, -f_hz)


def carried(parts: Sequence[LinkPart], spectrum: Array, f_hz: Array) -> Array:
    """The spectrum behind all `parts`, taken in their order. With none it is `spectrum` itself."""
    for part in parts:
        spectrum = part.apply(spectrum, f_hz).astype(spectrum.dtype, order="C", copy=False)
    return spectrum


def undone(parts: Sequence[LinkPart], spectrum: Array, f_hz: Array) -> Array:
    """The spectrum with all `parts` undone, the last one first."""
    for part in reversed(parts):
        spectrum = part.undo(spectrum, f_hz).astype(spectrum.dtype, order="C", copy=False)
    return spectrum


def as_received(parts: Sequence[LinkPart], passed: int, spectrum: Array, f_hz: Array) -> Array:
    """Light that has the first `passed` of the `parts` behind it, after the others and the receiver's undoing."""
    return undone(parts, carried(parts[passed:], spectrum, f_hz), f_hz)


def as_received_adjoint(parts: Sequence[LinkPart], passed: int, spectrum: Array, f_hz: Array) -> Array:
    """M' y, where M is the Jones matrix of `as_received` at each frequency."""
    units = np.eye(spectrum.shape[-2], dtype=spectrum.dtype)[..., None].repeat(len(f_hz), axis=-1)
    return np.asarray(np.einsum("ijf,...jf->...if", as_received(parts, passed, units, f_hz).conj(), spectrum))
