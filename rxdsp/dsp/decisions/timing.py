"""Blind clock recovery and matched filtering, ahead of the decisions."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft
from scipy.linalg import schur

from rxdsp.dsp import fourier
from rxdsp.dsp.overlap_save import jones_filtered
from rxdsp.dsp.recovery.jones import adjoint
from rxdsp.link import Array
from rxdsp.modulation import rrc_response

POINTS = 2048
GUARD = 128
# A clock 60 ppm off must move less than half a symbol from one group of blocks to the next.
GROUP = 4


@dataclass(frozen=True)
class Timed:
    """Even samples of `field` are symbol centres. Its sample n is the input's sample `first` + n `stretch`."""

    field: Array
    first: float
    stretch: float


def recover_timing(field: Array, roll_off: float, traffic: Array) -> Timed:
    """Filter, remove first-order DGD, and resample, all from the correlation of the spectrum's two skirts.

    That is exp(-j 2 pi delay) for a delay in symbols, and for two polarisations a matrix whose eigenvalues are those of
    the principal states (Sun and Wu, OFC 2011). Only the samples that `traffic` marks are measured. `field` is
    (polarisations, samples), at about two samples per symbol.
    """
    groups = field.shape[1] // (GROUP * POINTS)
    spectra = fourier.fft(
        (field if traffic.all() else field * traffic)[:, : groups * GROUP * POINTS].reshape(len(field), -1, POINTS)
    )
    f_baud = np.fft.fftfreq(POINTS, 0.5)
    pulse = rrc_response(f_baud, roll_off)
    overlap = pulse[: POINTS // 2] * pulse[POINTS // 2 :]
    used = np.flatnonzero(overlap > 0.05) if roll_off > 0.004 else np.arange(POINTS // 4 - 1, POINTS // 4 + 2)
    upper, lower = (spectra[..., used + shift].reshape(len(field), groups, -1) for shift in (0, POINTS // 2))
    shared = np.einsum("pgk,qgk->gpq", upper * np.tile(overlap[used] + 0.01, GROUP), lower.conj())
    turn_rad = _turn_per_group(shared)
    mean = np.tensordot(np.exp(-1j * turn_rad * (np.arange(groups) + 0.5)), shared, 1)
    axes, delays = _principal_states(mean)
    shape = pulse * _flattening(np.mean(abs(spectra[:, :256]) ** 2, axis=(0, 1)), f_baud, roll_off)
    filters = (axes * np.exp(2j * np.pi * np.outer(f_baud, delays - delays.mean()))[:, None]) @ adjoint(axes)
    stretch = 1 - turn_rad / (np.pi * GROUP * POINTS)
    return _resampled(field, (filters * shape[:, None, None]).astype(np.complex64), 2 * delays.mean() % 2 + 2, stretch)


def _turn_per_group(shared: Array) -> float:
    """The turn in rad of `shared` (groups, rows, rows) from one group to the next: the periodogram's peak."""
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


def _resampled(field: Array, filters: Array, first: float, stretch: float) -> Timed:
    """`field` through `filters` (POINTS, rows, rows), at the input's samples `first` + n `stretch`, less a guard.

    Each block of the overlap-save is moved by its own fraction of a sample.
    """
    hop = POINTS - 2 * GUARD
    centres = first + (np.arange(int((field.shape[1] - POINTS - 8) / (hop * stretch)) + 1) * hop + POINTS / 2) * stretch
    starts = np.rint(centres - POINTS / 2).astype(np.int64)
    late, rows = centres - POINTS / 2 - starts, len(field)
    filters, unturned = np.pad(filters, ((0, 0), (0, 2 - rows), (0, 2 - rows))), np.tile(np.eye(2), (len(starts), 1, 1))
    timed = jones_filtered(field, starts, late, GUARD, [filters], 0 * starts, unturned)
    return Timed(timed, first + GUARD * stretch, stretch)
