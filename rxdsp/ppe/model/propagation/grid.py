"""The time and frequency grids on which the nonlinearity is computed."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import fft

from rxdsp.dsp import fourier
from rxdsp.link import Array, spread_s
from rxdsp.modulation import fft_bins, rrc_response
from rxdsp.ppe.model.fibre import MANAKOV
from rxdsp.ppe.model.layout import NARROWED_REACH, Layout, Nodes
from rxdsp.ppe.observation import SYMBOL_BAND

BANDS = 64
MAX_BAND = 0.98
BOX = 32


def oversampling(roll_off: float, band: float) -> float:
    """Points per symbol that keep the aliases of the cubic term, 1.5 bandwidths wide, out of +-`band`."""
    return max(1.5 * (1 + roll_off) + band, 2)


def fast_points(least: float) -> int:
    """At least that many, and quick to transform in the vector lanes."""
    points = 8 * math.ceil(least / 8)
    while not fourier.is_smooth(points):
        points += 8
    return points


def guard_symbols(beta2: float, baud_hz: float, reach_hz: float) -> int:
    """At each end of a block, where treating it as periodic mixes the wrong symbols.

    Frequencies `reach_hz` apart walk that far past each other in a dispersion of `beta2` ps^2.
    """
    return math.ceil(spread_s(beta2, reach_hz) * baud_hz) + 16


class Grid:
    """For waveforms that repeat after `symbols` symbols, of which +-`band` symbol rates are kept.

    Fields are (chunks, polarisations, points), on enough points that the cubic term does not alias into the kept
    band. Spectra are Fourier coefficients. A *banded* spectrum is (BANDS, polarisations, chunks * width). The
    nonlinear light is `modelled` in the whole band, or only within so many symbol rates if it is `narrowed`. A field
    that `lacks_a_polarisation` is one of two that share the power. The other's Kerr effect counts as noise.
    """

    samples_per_symbol = 2

    def __init__(
        self,
        symbols: int,
        baud_hz: float,
        roll_off: float,
        band: float = MAX_BAND,
        narrowed: float = math.inf,
        lacks_a_polarisation: bool = False,
    ) -> None:
        self.narrowed, self.lacks_a_polarisation = narrowed, lacks_a_polarisation
        self.symbols, self.baud_hz, self.roll_off = symbols, baud_hz, roll_off
        self.width = int(band * symbols / (BANDS // 2))
        self.band = self.width * (BANDS // 2) / symbols
        self.modelled = min(narrowed, self.band)
        self.points = BOX * fft.next_fast_len(math.ceil(oversampling(roll_off, band) * symbols / BOX), real=True)
        self.band_bins = (np.arange(BANDS * self.width) - BANDS * self.width // 2).reshape(BANDS, -1)

    @property
    def reach_hz(self) -> float:
        """W + B/2: the furthest that a modelled frequency lies from one of the signal's."""
        return (self.modelled + (1 + self.roll_off) / 2) * self.baud_hz

    def nodes(self, layout: Layout, polarisations: int, finer: float = 1.0) -> Nodes:
        """The steps along the fibre that the modelled light needs, shorter by the square of `finer`."""
        nodes = layout.nodes(
            finer * self.reach_hz * (NARROWED_REACH if self.modelled < self.band else 1), polarisations
        )
        return replace(nodes, phase_per_mw=nodes.phase_per_mw * MANAKOV / 2) if self.lacks_a_polarisation else nodes

    @property
    def is_modelled(self) -> Array:
        """Of each band."""
        return np.asarray(abs(self.band_centres) < self.modelled)

    @cached_property
    def modelled_bins(self) -> Array:
        """True for each bin of a spectrum at two samples per symbol that lies in a modelled band."""
        return np.isin(fft_bins(2 * self.symbols), self.band_bins[self.is_modelled]) | self.is_modelled.all()

    @cached_property
    def band_centres(self) -> Array:
        """In symbol rates."""
        return np.asarray(self.band_bins.mean(axis=1) / self.symbols)

    @property
    def band_edges(self) -> Array:
        """In symbol rates."""
        return np.linspace(-self.band, self.band, BANDS + 1)

    @cached_property
    def f_hz(self) -> Array:
        """The frequencies of a spectrum on this grid, in FFT order."""
        return np.asarray(fft_bins(self.points) * (self.baud_hz / self.symbols))

    @cached_property
    def period_f_hz(self) -> Array:
        """Those of a spectrum at two samples per symbol."""
        return np.asarray(fft_bins(2 * self.symbols) * (self.baud_hz / self.symbols))

    @property
    def received_f_baud(self) -> Array:
        """Where the receiver puts each of `period_f_hz`, in symbol rates."""
        return self.period_f_hz / self.baud_hz

    @property
    def passed_shares(self) -> Array:
        """The share of each band's power that a matched filter has still to pass: the mean of H^2."""
        return np.asarray(np.mean(rrc_response(self.band_bins / self.symbols, self.roll_off) ** 2, axis=1))

    def to_time(self, spectrum: Array) -> Array:
        """The field of these Fourier coefficients, in the same shape. Overwrites its argument."""
        return fourier.ifft(spectrum, norm="forward", overwrite_x=True)

    def to_spectrum(self, field: Array) -> Array:
        """The inverse of `to_time`."""
        return fourier.fft(field, norm="forward", overwrite_x=True)

    def widen(self, spectrum: Array) -> Array:
        """From a spectrum at two samples per symbol to this grid."""
        wide, half = np.zeros((*spectrum.shape[:-1], self.points), np.complex64), self.symbols
        wide[..., :half], wide[..., -half:] = spectrum[..., :half], spectrum[..., half:]
        return wide

    def narrow(self, wide: Array) -> Array:
        """The inverse of `widen`: what lies beyond two samples per symbol is dropped."""
        return np.concatenate([wide[..., : self.symbols], wide[..., -self.symbols :]], axis=-1)

    def _halves(self, spectrum: Array, banded: Array) -> list[tuple[Array, Array]]:
        """Views of the bands below the carrier and above it in both, each (bands, polarisations, chunks, width)."""
        (chunks, rows, _), half = spectrum.shape, BANDS // 2 * self.width
        sides = (one.reshape(chunks, rows, -1, self.width) for one in (spectrum[..., -half:], spectrum[..., :half]))
        bands = banded.reshape(2, -1, rows, chunks, self.width)
        return [(side.transpose(2, 1, 0, 3), own) for side, own in zip(sides, bands, strict=True)]

    def _into_bands(self, spectrum: Array, out: Array | None = None) -> Array:
        out = np.empty((BANDS, spectrum.shape[1], len(spectrum) * self.width), np.complex64) if out is None else out
        for side, bands in self._halves(spectrum, out):
            bands[...] = side
        out[BANDS // 2, :, :: self.width] = 0
        return out

    def _from_bands(self, banded: Array) -> Array:
        """The spectrum at `samples_per_symbol`."""
        shape = banded.shape[2] // self.width, banded.shape[1], self.samples_per_symbol * self.symbols
        spectrum = np.zeros(shape, np.complex64)
        for side, bands in self._halves(spectrum, banded):
            side[...] = bands
        return spectrum

    def banded(self, spectrum: Array, out: Array | None = None) -> Array:
        """What the receiver keeps of a spectrum on any points, less the carrier's bin, where a leak would sit."""
        return self._into_bands(spectrum, out)

    def unbanded(self, banded: Array) -> Array:
        """Back to a spectrum at two samples per symbol. It is the adjoint of `banded`, which undoes it."""
        return self._from_bands(banded)

    def to_samples(self, banded: Array) -> Array:
        """The receiver's own samples of a banded spectrum: (chunks, polarisations, points)."""
        return self.to_time(self._from_bands(banded))

    def from_samples(self, samples: Array) -> Array:
        """The inverse of `to_samples`. Overwrites its argument."""
        return self._into_bands(self.to_spectrum(samples))


class DecimatedGrid(Grid):
    """Behind a matched filter H and one sample per symbol, the bands hold H(f) Y(f) + H(f -+ 1) Y(f -+ 1).

    `symbols` is a multiple of BANDS. The nonlinear light is modelled as far out as the filter passes any.
    """

    samples_per_symbol = 1

    def __init__(self, symbols: int, baud_hz: float, roll_off: float, lacks_a_polarisation: bool = False) -> None:
        super().__init__(symbols, baud_hz, roll_off, (1 + roll_off) / 2, lacks_a_polarisation=lacks_a_polarisation)
        self.width, self.band, self.modelled = symbols // BANDS, SYMBOL_BAND, (1 + roll_off) / 2
        self.band_bins = (np.arange(symbols) - symbols // 2).reshape(BANDS, -1)
        self._filter = rrc_response(fft_bins(2 * symbols) / symbols, roll_off)

    @property
    def received_f_baud(self) -> Array:
        return np.asarray((super().received_f_baud + 0.5) % 1 - 0.5)

    @property
    def passed_shares(self) -> Array:
        return np.ones(BANDS)

    def banded(self, spectrum: Array, out: Array | None = None) -> Array:
        filtered = self.narrow(spectrum) * self._filter
        return self._into_bands(filtered[..., : self.symbols] + filtered[..., self.symbols :], out)

    def unbanded(self, banded: Array) -> Array:
        return np.asarray(np.tile(self._from_bands(banded), 2) * self._filter)
