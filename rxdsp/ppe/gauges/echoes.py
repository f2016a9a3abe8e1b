"""Echoes, which have a new phase and polarisation in each capture, and so fade from the average."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from rxdsp.link import Array, phasor
from rxdsp.ppe.finders.echoes import MAX_ECHOES, Correlation, kerr_terms, peak_ns
from rxdsp.ppe.finders.residual import MIN_GAIN, Residual
from rxdsp.ppe.forward.periodic import PeriodicFibre
from rxdsp.ppe.gauges.looks import Looks
from rxdsp.ppe.gauges.place import Gauged, Scan, zoomed
from rxdsp.ppe.link.filters import Echo

# PMD ahead of an echo turns its Jones matrix with the frequency, as a polynomial of this degree can.
DEGREE = 4
# What that leaves lies within so many symbols of the echo, and at least so far below it.
SIDELOBE_SYMBOLS, SIDELOBE_DB = 16, 10.0
MIN_LEVEL_DB, LEVEL_ERROR_DB, DELAY_ERROR_SYMBOLS = -45.0, 0.1, 0.02
# Each look costs a pass through the link, so no more are taken than place an echo to a fraction of a cell.
ENOUGH_GAIN = 3e4
# Of the Kerr terms against the linear copy. PDL and PMD ahead of the echo leave them this unsure.
SCALE_SIGMA = 0.1
DB_PER_AMPLITUDE_NEPER = 20 / math.log(10)


class _Copy:
    """A spectrum `field`, `delay_ns` late and banded, behind a Jones matrix that is smooth in frequency."""

    def __init__(self, residual: Residual, field: Array, delay_ns: float) -> None:
        self.residual, self.delay_ns, columns = residual, delay_ns, residual.columns
        self.late = columns.grid.banded(field * phasor(-2e-9 * np.pi * delay_ns * residual.f_hz))
        self.power = 2 * residual.weight * np.mean(np.sum(abs(columns.project(self.late).rest) ** 2, axis=2), axis=1)
        shapes = np.polynomial.legendre.legvander(np.clip(columns.grid.band_centres / 0.55, -1, 1), DEGREE)
        self._smoothing = shapes @ np.linalg.solve(shapes.T * self.power @ shapes + np.eye(DEGREE + 1), shapes.T)

    def jones(self, banded: Array) -> Array:
        """The least-squares matrices (bands, polarisations, polarisations), for data free of the linear terms."""
        return np.tensordot(self._smoothing * 2 * self.residual.weight, banded @ self.late.conj().swapaxes(1, 2), 1)

    def removed(self, banded: Array) -> Array:
        """The data without the copy."""
        copy = self.jones(banded).astype(np.complex64) @ self.late
        return np.asarray(banded - self.residual.columns.project(copy).rest)

    def level(self, banded: Array) -> float:
        """The copy's power over the signal's. Undoing PDL changes the matrix, but not its determinant."""
        determinant = np.average(np.linalg.det(self.jones(banded)), weights=self.power)
        return float(abs(determinant) ** (2 / self.late.shape[1]))

    def echo(self, banded: Array) -> Echo:
        """With the mean of the matrices."""
        jones = np.average(self.jones(banded), axis=0, weights=self.power)
        return Echo(0.0, self.delay_ns, tuple(map(tuple, jones.tolist())))


def _drifting(looks: Looks) -> tuple[list[float], Looks]:
    """The delays of the copies that the deviations hold, and the looks without them."""
    delays_ns, residual = list[float](), looks.residual
    while looks.deviations and len(delays_ns) < MAX_ECHOES:
        each = [
            Correlation(replace(residual, rest=deviation, weight=residual.weight / noise))
            for deviation, noise in zip(looks.deviations, looks.noises, strict=True)
        ]
        delay_ns = peak_ns(each)
        if any(_is_same(residual, delay_ns, other) for other in delays_ns):
            break
        if sum(one.at(delay_ns)[0] for one in each) < looks.chance_gain(8):
            break
        copy = _Copy(residual, each[0].field, delay_ns)
        delays_ns, looks = [*delays_ns, delay_ns], replace(looks, deviations=list(map(copy.removed, looks.deviations)))
    return delays_ns, looks


def _is_same(residual: Residual, delay_ns: float, other_ns: float, symbols: float = DEGREE) -> bool:
    """Whether two delays agree to so many `symbols`, but for whole periods of the pattern."""
    grid = residual.columns.grid
    return abs(math.remainder((delay_ns - other_ns) * 1e-9 * grid.baud_hz, grid.symbols)) < symbols


def _field(residual: Residual) -> Array:
    """The model's spectrum as received, to first order."""
    fibre = PeriodicFibre(residual.columns.grid, residual.layout, residual.launched.shape[1])
    return np.asarray(fibre.first_order(residual.launched, residual.power_mw) / residual.roll_off)


def _placed(looks: Looks, seen: Callable[[], Iterator[tuple[Echo, Array]]], scan: Scan) -> list[Gauged]:
    """From each look's own echo, and what its linear copy leaves. They are `seen` one at a time, to save memory."""
    residual, along, strengths = scan.residual, np.zeros(len(scan.z_km)), np.zeros(len(scan.z_km))
    for echo, left in seen():
        if strengths.max() > ENOUGH_GAIN:
            break
        columns = kerr_terms(residual, echo) * np.float32(looks.coherence)
        normal = residual.quadratic(columns).normal
        noise = max(looks.noise(left), looks.noise_along(columns.sum(axis=0)[None], left))
        along += scan.behind @ looks.gradient(columns, left) / noise
        strengths += np.sum(scan.behind @ normal * scan.behind, axis=1) / noise
    gains = (along + SCALE_SIGMA**-2) ** 2 / (strengths + SCALE_SIGMA**-2)
    return [Gauged("echo", scan.place(gains, strengths[gains.argmax()]), {})]


def _gauged(looks: Looks, quiet: Looks, delay_ns: float, drifts: bool, walk_per_ns: float) -> Gauged | None:
    """One echo. The deviations of the `quiet` looks hold none.

    The lasers' phase walks on between the signal and its copy, which hides up to exp(-walk delay) of the copy's power.
    """
    residual, grid = looks.residual, looks.residual.columns.grid
    held = [p for p in residual.layout.fibre.parts if isinstance(p, Echo) and _is_same(residual, p.delay_ns, delay_ns)]
    bare = residual.without(held)
    copy = _Copy(residual, field := _field(bare), delay_ns)
    whole = residual.rest + (residual.columns.project(grid.banded(_field(residual) - field)).rest if held else 0)
    pairs: Sequence[tuple[Array | float, Array | float]] = (
        list(zip(looks.deviations, quiet.deviations, strict=True)) if drifts else [(0.0, 0.0)]
    )
    noises = quiet.noises if drifts else np.ones(1)
    # The first-order field has more power than the real one.
    level = np.average([copy.level(whole + deviation) for deviation, _ in pairs], weights=1 / noises) / looks.coherence
    gain = level * copy.power.sum() * len(field[0]) * np.sum(1 / noises)
    if level < 10 ** (MIN_LEVEL_DB / 10) or gain < MIN_GAIN:
        return None
    left = copy.removed(whole)

    def seen() -> Iterator[tuple[Echo, Array]]:
        for deviation, without_copy in reversed(pairs):
            yield copy.echo(whole + deviation), residual.beyond_cells(left + without_copy)

    (found,) = zoomed(bare, partial(_placed, looks, seen))
    hidden_db = DB_PER_AMPLITUDE_NEPER / 2 * walk_per_ns * delay_ns
    level_sigma_db = math.hypot(DB_PER_AMPLITUDE_NEPER / math.sqrt(gain), LEVEL_ERROR_DB, hidden_db / 2)
    # The bound on a delay is 1 / (2 pi f_rms root(gain)), and a flat spectrum has f_rms = B / root 12.
    delay_sigma_ns = math.hypot(math.sqrt(3 / gain) / math.pi, DELAY_ERROR_SYMBOLS) * 1e9 / grid.baud_hz
    figures = {"level_db": (10 * math.log10(level), level_sigma_db), "delay_ns": (delay_ns, delay_sigma_ns)}
    return replace(found, figures=figures)


def _is_ghost(residual: Residual, echo: Gauged, all_found: Sequence[Gauged]) -> bool:
    """Whether it is a sidelobe, or the echo of an echo: as late as two others together, and about as faint."""
    delay_ns, level_db = echo.figures["delay_ns"][0], echo.figures["level_db"][0]
    others = [(one.figures["delay_ns"][0], one.figures["level_db"][0]) for one in all_found if one is not echo]
    return any(
        _is_same(residual, delay_ns, ns, SIDELOBE_SYMBOLS) and level_db < db - SIDELOBE_DB for ns, db in others
    ) or any(
        _is_same(residual, delay_ns, first[0] + second[0]) and level_db < first[1] + second[1] + SIDELOBE_DB
        for first, second in combinations_with_replacement(others, 2)
    )


def gauge_echoes(looks: Looks, walk_per_symbol: float) -> tuple[list[Gauged], Looks]:
    """The echoes, and the looks without their copies. The lasers' phase variance is in rad^2 per symbol."""
    residual, (drifting_ns, quiet) = looks.residual, _drifting(looks)
    delays_ns = drifting_ns.copy()
    for part in residual.layout.fibre.parts:
        if isinstance(part, Echo) and not any(_is_same(residual, part.delay_ns, other) for other in delays_ns):
            delays_ns.append(part.delay_ns)
    walk_per_ns = walk_per_symbol * residual.columns.grid.baud_hz * 1e-9
    tried = (_gauged(looks, quiet, ns, ns in drifting_ns, walk_per_ns) for ns in delays_ns)
    found = [echo for echo in tried if echo]
    return [echo for echo in found if not _is_ghost(residual, echo, found)], quiet
