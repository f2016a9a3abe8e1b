"""Blind clock recovery and matched filtering, ahead of the decisions."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft
from scipy.linalg import schur

from rxdsp.dsp import fourier
from rxdsp.dsp.overlap_save import jones_filtered
from rxdsp.dsp.recovery.jones import adjoint
from rxdsp.errors import CaptureError
from rxdsp.link import Array
from rxdsp.modulation import rrc_response

POINTS = 2048
GUARD = 128
# A clock 60 ppm off must move less than half a symbol from one group of blocks to the next.
GROUP = 4
# PMD turns the skirts' correlation along them, so it is summed in so many pieces.
PIECES = 3
# Room for the filters' delays, in samples.
FIRST = 4


@dataclass(frozen=True)
class Timing:
    """The transmitter's samples lie `stretch` of the input's apart.

    Each subcarrier has one of the `filters`, (POINTS, rows, rows): the matched filter `pulse`, with what makes the
    spectrum flat, removes the first order of a small DGD, and puts the symbols' centres on even samples.
    """

    stretch: float
    pulse: Array
    filters: list[Array]

    @classmethod
    def of(cls, fields: Array, roll_off: float, traffic: Array) -> "Timing":
        """From the correlation of the spectrum's two skirts, in the samples that `traffic` marks.

        That is exp(-j 2 pi delay) for a delay in symbols, and for two polarisations a matrix whose eigenvalues are
        those of the principal states (Sun and Wu, OFC 2011). `fields` are (subcarriers, polarisations, samples), at
        about two samples per symbol.
        """
        groups = fields.shape[2] // (GROUP * POINTS)
        if not groups:
            raise CaptureError(
                f"The capture is too short. Record {2 * GROUP * POINTS * len(fields):,} symbols or more."
            )
        fields = (fields if traffic.all() else fields * traffic)[..., : groups * GROUP * POINTS]
        spectra = fourier.fft(fields.reshape(*fields.shape[:2], groups, GROUP, POINTS))
        f_baud = np.fft.fftfreq(POINTS, 0.5)
        pulse = rrc_response(f_baud, roll_off)
        overlap = pulse[: POINTS // 2] * pulse[POINTS // 2 :]
        used = np.flatnonzero(overlap > 0.05) if roll_off > 0.004 else np.arange(POINTS // 4 - 1, POINTS // 4 + 2)
        pieces = [
            np.einsum("spgbk,sqgbk->gspq", spectra[..., k] * (overlap[k] + 0.01), spectra[..., k + POINTS // 2].conj())
            for k in np.array_split(used, PIECES)
        ]
        turn_rad, filters = _turn_per_group(np.stack(pieces, axis=1)), []
        stretch = 1 - turn_rad / (np.pi * GROUP * POINTS)
        means = np.tensordot(np.exp(-1j * turn_rad * (np.arange(groups) + 0.5)), sum(pieces), 1)
        for own, (axes, delays) in zip(spectra, map(_principal_states, means), strict=True):
            shape = pulse * _flattening(np.mean(abs(own[:, :64]) ** 2, axis=(0, 1, 2)), f_baud, roll_off)
            undone = (axes * np.exp(2j * np.pi * np.outer(f_baud, delays))[:, None]) @ adjoint(axes)
            filters.append((undone * shape[:, None, None]).astype(np.complex64))
        return cls(stretch, pulse, filters)

    def source(self, sample: Array | int) -> Array:
        """Where these samples of a resampled field lie in the input."""
        return np.asarray(FIRST + (GUARD + sample) * self.stretch)

    def resampled(self, field: Array, filters: Array | None = None) -> Array:
        """One subcarrier's `field` on the transmitter's clock, behind its `filters` or the matched filter alone.

        Each block of the overlap-save is moved by its own fraction of a sample.
        """
        hop, rows = POINTS - 2 * GUARD, len(field)
        blocks = np.arange(int((field.shape[1] - POINTS - 2 * FIRST) / (hop * self.stretch)) + 1)
        begins = FIRST + (blocks * hop + POINTS / 2) * self.stretch - POINTS / 2
        starts, unturned = np.rint(begins).astype(np.int64), np.tile(np.eye(2), (len(blocks), 1, 1))
        filters = self.pulse[:, None, None] * np.eye(rows) if filters is None else filters
        filters = np.pad(filters, ((0, 0), (0, 2 - rows), (0, 2 - rows)))
        return jones_filtered(field, starts, begins - starts, GUARD, [filters], 0 * starts, unturned)


def _turn_per_group(shared: Array) -> float:
    """The turn in rad of `shared` (groups, ...) from one group to the next: the periodogram's peak."""
    flat = shared.reshape(len(shared), -1)
    size = fft.next_fast_len(64 * len(flat))
    turn = np.argmax(np.sum(abs(fft.fft(flat, size, axis=0)) ** 2, axis=1)) / size
    return float(2 * np.pi * ((turn + 0.5) % 1 - 0.5))


def _principal_states(shared: Array) -> tuple[Array, Array]:
    """The principal states of the skirts' correlation (rows, rows): their axes as columns, and delays in symbols.

    The delays are taken to lie within half a symbol of each other.
    """
    left, _, right = np.linalg.svd(shared)
    turns, axes = schur(left @ right, output="complex")
    return axes, -(np.angle(np.diag(turns) / turns[0, 0]) + np.angle(turns[0, 0])) / (2 * np.pi)


def _flattening(power: Array, f_baud: Array, roll_off: float) -> Array:
    """The inverse (POINTS,) of the link's smooth amplitude response, fitted to `power` where the pulse is flat."""
    flat = (abs(f_baud) < max(0.5 - roll_off / 2, 0.3)) & (f_baud != 0)
    level = np.log(power[flat] / rrc_response(f_baud[flat], roll_off) ** 2) / 2
    fit = polynomial.polyfit(f_baud[flat], level, [0, 1, 2, 4])
    return np.asarray(np.exp(-polynomial.polyval(np.clip(f_baud, -0.52, 0.52), fit)))
