"""The nonlinear fibre, seen from the transmitter, and its first-order columns.

With the link's dispersion D taken out, a field of unit power obeys

    dA/dz = j gamma P(z) D(z)^-1 N[D(z) A],   N[A] = (|A|^2 - c) A,

where |A|^2 sums over polarisations, and c, 2 for one and 3/2 for two, removes the mean phase. These are
equations (1), (9) and (16) of Sasai et al., J. Lightwave Technol. 42, 2024, conjugated (docs/conventions.md). The
link's lumped parts act on A, and on the light made so far, as each is passed.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.ndimage import uniform_filter1d

from rxdsp.jit import kernel
from rxdsp.link import Array
from rxdsp.ppe.forward.grid import BANDS, BOX, Grid
from rxdsp.ppe.link.layout import Nodes
from rxdsp.ppe.link.parts import carried, mixed, ways_to_receiver

SLOW_BOXES = 21  # about 250 symbols


def mean_phase(polarisations: int) -> float:
    """c in N[A] = (|A|^2 - c) A: 2 in the paper's (9), and 3/2 in its (16)."""
    return 2.0 if polarisations == 1 else 1.5


def _dispersion_steps(grid: Grid, nodes: Nodes) -> Iterator[Array]:
    """The dispersion from each node to the next. Within a span few of them differ."""
    step = lru_cache(16)(grid.dispersion)
    for beta2, beta3 in zip(np.diff(nodes.beta2, prepend=0), np.diff(nodes.beta3, prepend=0), strict=True):
        yield step(round(beta2, 7), round(beta3, 9))


def columns(grid: Grid, nodes: Nodes, sent: Array) -> tuple[Array, Array, Array]:
    """G, per mW in each cell, as (BANDS, cells, polarisations, bins); the phase that each gives `sent`; its power.

    g_k = j gamma (integral over the cell of) D(z)^-1 N[D(z) A] dz. The phases are (cells, chunks, points / BOX),
    each times the power.
    """
    chunks, polarisations, _ = sent.shape
    wide, cells = grid.widen(sent), int(nodes.cell[-1]) + 1
    field, work, total = grid.to_time(wide.copy()), np.empty_like(wide), np.zeros_like(wide)
    matrix = np.empty((BANDS, cells, polarisations, chunks * grid.width), np.complex64)
    phases = np.empty((cells, chunks, grid.points // BOX), np.float32)
    fibre, f_hz = np.ones(grid.points, np.complex64), grid.f_hz
    last_of_cell, ways = np.diff(nodes.cell, append=cells) > 0, ways_to_receiver(nodes.parts, polarisations, f_hz)
    for k, step in enumerate(_dispersion_steps(grid, nodes)):
        fibre *= step
        wide, total = (carried(nodes.parts_at(k), spectrum, f_hz) for spectrum in (wide, total))
        work = grid.to_time(np.multiply(wide, fibre, out=work))
        _cubic(work.view(np.float32), np.float32(mean_phase(polarisations)))
        _add_back(grid.to_spectrum(work), fibre, np.complex64(1j * nodes.phase_per_mw[k] / grid.points), total)
        if last_of_cell[k]:
            total = np.ascontiguousarray(mixed(ways[nodes.parts_passed(k)], total)) if nodes.parts else total
            matrix[:, nodes.cell[k]] = grid.banded(total, wide=True)
            _box_phase(field, grid.to_time(total), phases[nodes.cell[k]])
            total[:] = 0
    return matrix, phases, _slow_power(field)


def _slow_power(field: Array) -> Array:
    """The power, (chunks, points / BOX), smoothed over SLOW_BOXES.

    A frame's header may be brighter than its traffic, and a phase there takes more out of a column.
    """
    power = np.sum(field.real**2 + field.imag**2, axis=1).reshape(len(field), -1, BOX).mean(axis=2)
    return np.asarray(np.maximum(uniform_filter1d(power, SLOW_BOXES, mode="wrap"), 0.1))


@kernel
def _cubic(field: Array, mean: np.float32) -> None:
    """N[A] in place, on the float32 view of a field (chunks, polarisations, points)."""
    for chunk in range(len(field)):
        x, y = field[chunk, 0], field[chunk, -1]
        if field.shape[1] == 1:
            for k in range(len(x) // 2):
                excess = x[2 * k] ** 2 + x[2 * k + 1] ** 2 - mean
                x[2 * k], x[2 * k + 1] = x[2 * k] * excess, x[2 * k + 1] * excess
            continue
        for k in range(len(x) // 2):
            a, b, c, d = x[2 * k], x[2 * k + 1], y[2 * k], y[2 * k + 1]
            excess = a * a + b * b + c * c + d * d - mean
            x[2 * k], x[2 * k + 1], y[2 * k], y[2 * k + 1] = a * excess, b * excess, c * excess, d * excess


@kernel
def _add_back(spectrum: Array, fibre: Array, weight: np.complex64, total: Array) -> None:
    """total += weight D^-1 spectrum, for the response `fibre` (points) of D."""
    for chunk in range(len(total)):
        for row in range(total.shape[1]):
            source, target = spectrum[chunk, row], total[chunk, row]
            for k in range(len(fibre)):
                target[k] += source[k] * np.conj(fibre[k]) * weight


@kernel
def _box_phase(field: Array, column: Array, out: Array) -> None:
    """Im(conj(field) column), summed over polarisations and averaged over boxes."""
    for chunk in range(len(field)):
        for box in range(out.shape[1]):
            total = np.float32(0)
            for row in range(field.shape[1]):
                a, g = field[chunk, row, box * BOX :], column[chunk, row, box * BOX :]
                for k in range(BOX):
                    total += a[k].real * g[k].imag - a[k].imag * g[k].real
            out[chunk, box] = total / BOX
