"""The Link part interface: what something on the light's way does to the field, and what undoes that.

The field keeps unit power all along the link, as in the paper's (2). So amplifiers and losses are no parts: they
change only the power, which the span shapes describe (events/shapes.py).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from rxdsp.dsp.frontend.fibre_response import fibre_response
from rxdsp.link import Array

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
    # Whether the receiver takes it out; it leaves the light partly polarised; and it stands for a section of fibre.
    IS_UNDONE: ClassVar[bool] = True
    POLARISES: ClassVar[bool] = False
    IS_SPREAD: ClassVar[bool] = False

    @abstractmethod
    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        """A new spectrum: the field behind the part."""

    @abstractmethod
    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        """What the receiver does about the part: the inverse of `apply`, as far as the receiver takes it out."""

    def at_unit_power(self, spectrum: Array, f_hz: Array) -> Self:
        """This part, scaled so that it leaves the power of `spectrum` as it is. Most kinds do that anyway."""
        return self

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
        return fibre_response(f_hz, self.beta2, self.beta3)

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


def at_unit_power(parts: Sequence[LinkPart], spectrum: Array, f_hz: Array) -> tuple[LinkPart, ...]:
    """The `parts`, each scaled so that it leaves the power of `spectrum` on its way as it is."""
    scaled = []
    for part in parts:
        scaled.append(part.at_unit_power(spectrum, f_hz))
        spectrum = carried(scaled[-1:], spectrum, f_hz)
    return tuple(scaled)


def undone(parts: Sequence[LinkPart], spectrum: Array, f_hz: Array) -> Array:
    """The spectrum with all `parts` undone, the last one first."""
    for part in reversed(parts):
        spectrum = part.undo(spectrum, f_hz).astype(spectrum.dtype, order="C", copy=False)
    return spectrum


def as_received(parts: Sequence[LinkPart], passed: int, spectrum: Array, f_hz: Array) -> Array:
    """Light that has the first `passed` of the `parts` behind it, after the others and the receiver's undoing."""
    return undone(parts, carried(parts[passed:], spectrum, f_hz), f_hz)


def mixed(matrices: Array, spectrum: Array) -> Array:
    """M A, for Jones matrices (polarisations, polarisations, bins or 1) and spectra (..., polarisations, bins)."""
    result = matrices[:, 0] * spectrum[..., :1, :]
    if len(matrices) == 2:
        result += matrices[:, 1] * spectrum[..., 1:, :]
    return np.asarray(result)


def ways_to_receiver(parts: Sequence[LinkPart], polarisations: int, f_hz: Array) -> list[Array]:
    """The Jones matrices of `as_received` for `mixed`, with 0, 1, ... and all of the parts passed."""
    units = np.eye(polarisations, dtype=np.complex64)[..., None].repeat(len(f_hz) if parts else 1, axis=-1)
    ways = [undone(parts, units, f_hz).swapaxes(0, 1)]
    for part in reversed(parts):
        ways.append(mixed(ways[-1], carried([part], units, f_hz)).swapaxes(0, 1))
    return ways[::-1]


@dataclass(frozen=True)
class Filter(LinkPart):
    """The same for both polarisations. `gain` makes up for the power that it takes, which the profile shows.

    The receiver leaves it in: dividing by a filter would blow up its stop band.
    """

    gain: float = field(default=1.0, kw_only=True)

    IS_UNDONE: ClassVar[bool] = False
    # Whether it lies ahead of the modulator. Any other is optical, and may cut the nonlinear light.
    IS_ELECTRICAL: ClassVar[bool] = False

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
