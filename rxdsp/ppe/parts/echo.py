"""Echoes: late copies of the signal from double reflections.

An echo is a second peak in the residual's correlation with the signal, and its Kerr terms tell where it joins. It has a
new phase and polarisation in each capture, and so fades from an average.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize_scalar

from rxdsp.dsp import fourier
from rxdsp.dsp.recovery.quality import fit_bands
from rxdsp.link import Array, phasor
from rxdsp.ppe.model.part import LinkPart, mixed
from rxdsp.ppe.model.propagation.grid import BANDS, fast_points
from rxdsp.ppe.model.propagation.periodic import PeriodicFibre
from rxdsp.ppe.parts.tools.looks import Looks
from rxdsp.ppe.parts.tools.place import Gauged, Scan, zoomed
from rxdsp.ppe.parts.tools.residual import MIN_GAIN, NOTHING, Proposal, Residual

MAX_ECHOES, MIN_LEFT = 4, 0.3
# An echo that gains less is too faint for its Kerr terms to show.
PLACEABLE_GAIN = 2000.0
# A copy below this is the model's own rounding.
MIN_MODELLED_DB = -55.0
# Of a peak in one capture's correlation. Noise passes it once in 1e8 lags. An earlier copy is part of the response.
PEAK_OVER_MEAN, MIN_DELAY_SYMBOLS = 19.0, 24
# PMD ahead of an echo turns its Jones matrix with the frequency, as a polynomial of this degree can.
DEGREE = 4
# What that leaves lies within so many symbols of the echo, and at least so far below it.
SIDELOBE_SYMBOLS, SIDELOBE_DB = 16, 10.0
MIN_LISTED_DB, LEVEL_ERROR_DB, DELAY_ERROR_SYMBOLS = -45.0, 0.1, 0.02
# Each look costs a pass through the link, so no more are taken than place an echo to a fraction of a cell.
ENOUGH_GAIN = 3e4
# Of the Kerr terms against the linear copy. PDL and PMD ahead of the echo leave them this unsure.
SCALE_SIGMA = 0.1
DB_PER_AMPLITUDE_NEPER = 20 / math.log(10)


@dataclass(frozen=True)
class Echo(LinkPart):
    """A copy that joins the signal `delay_ns` late: 1 + E exp(-j 2 pi f delay), with the rows of E in `jones`.

    A reflection has a new phase in each capture. E is its mean over those that were averaged.
    """

    delay_ns: float
    jones: tuple[tuple[complex, ...], ...]

    IS_UNDONE: ClassVar[bool] = False

    def copy(self, spectrum: Array, f_hz: Array) -> Array:
        """The late light alone."""
        late = spectrum * phasor(-2e-9 * np.pi * self.delay_ns * f_hz)
        return mixed(np.array(self.jones, np.complex64)[..., None], late)

    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        return np.asarray(spectrum + self.copy(spectrum, f_hz))

    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        return spectrum


def without_echoes(received: Array, sent: Array) -> Array:
    """One capture, (polarisations, samples), less the linear copies of its echoes, which would only add noise.

    Each is a peak in the correlation of `sent` with what no short filter explains, and has a Jones matrix in each band.
    """
    count = sent.shape[1]
    points = 2 * BANDS * fourier.smooth_below(count // (2 * BANDS))
    known = fourier.fft(sent[:, :points])
    left = fourier.fft(received[:, :points])
    left -= fit_bands(left, known, BANDS)[1].astype(np.complex64)
    correlation = fourier.ifft(left[:, None] * known.conj(), overwrite_x=True)[..., : points // 2]
    power = np.sum(correlation.real**2 + correlation.imag**2, axis=(0, 1))
    least = max(PEAK_OVER_MEAN * power.mean(), 10 ** (MIN_LISTED_DB / 10) * len(sent) * points**2)
    power[: 2 * MIN_DELAY_SYMBOLS] = 0
    for _ in range(MAX_ECHOES):
        if power[lag := int(power.argmax())] < least:
            break
        power[max(lag - 2 * SIDELOBE_SYMBOLS, 0) : lag + 2 * SIDELOBE_SYMBOLS] = 0
        padding = (0, 0), (0, 2 * BANDS * fast_points(count / (2 * BANDS)) - count)
        late, rest = (
            fourier.fft(np.pad(x, padding)) for x in (np.pad(sent[:, :-lag], ((0, 0), (lag, 0))), received - sent)
        )
        received = received - fourier.ifft(fit_bands(rest, late, BANDS // 2)[1].astype(np.complex64))[:, :count]
    return received


class Correlation:
    """The weighted product of the residual and the model's field, (polarisations, polarisations, bins).

    Only the field `within` some of the samples counts, if they are given.
    """

    def __init__(self, residual: Residual, within: Array | None = None) -> None:
        self.residual, columns, self.f_hz = residual, residual.columns, residual.f_hz
        field = columns.grid.banded(columns.linear) + columns.first_order(residual.power_mw)
        source = field if within is None else columns.grid.from_samples(columns.grid.to_samples(field) * within)
        weighted = columns.grid.unbanded(source * (2 * residual.weight.astype(np.float32))[:, None, None])[0].conj()
        self.products = columns.grid.unbanded(residual.rest)[0][:, None] * weighted
        self.field, self.sample_ns = columns.grid.unbanded(field), 0.5e9 / columns.grid.baud_hz

    def at(self, delay_ns: float) -> tuple[float, Array]:
        """The fall in chi-square from a copy that late, and its least-squares Jones matrix.

        The linear terms have taken part of a short echo, which counts neither way. A copy that they hold nearly
        whole, as where Y is a late X, is none.
        """
        columns, turn = self.residual.columns, phasor(-2e-9 * np.pi * delay_ns * self.f_hz)
        late, overlap = columns.grid.banded(self.field * turn), self.products @ turn.conj()
        whole, left = (
            2 * self.residual.weight @ np.sum(abs(x) ** 2, axis=2) for x in (late, columns.project(late).rest)
        )
        power = np.where(left > MIN_LEFT * whole, left, np.inf)
        return float(np.sum(abs(overlap) ** 2 / power)), overlap / power


def peak_ns(correlations: Sequence[Correlation]) -> float:
    """The likeliest delay, within one period of the pattern. The copy may differ in each of the `correlations`."""
    lag = np.argmax(sum(np.sum(abs(fourier.ifft(one.products)) ** 2, axis=(0, 1)) for one in correlations))
    sample_ns = correlations[0].sample_ns

    def shortfall(samples: float) -> float:
        turn = phasor(2e-9 * np.pi * (lag + samples) * sample_ns * correlations[0].f_hz)
        return -float(np.linalg.norm([one.products @ turn for one in correlations]))

    return float((lag + minimize_scalar(shortfall, bounds=(-1, 1), method="bounded").x) * sample_ns)


def _with_jones(echo: Echo, jones: Array) -> Echo:
    return replace(echo, jones=tuple(map(tuple, jones.tolist())))


def kerr_terms(residual: Residual, echo: Echo) -> Array:
    """What changes in each section's light if the `echo` joins ahead of it, and not behind."""

    def behind(light: Array, f_hz: Array) -> Array:
        return np.asarray(light - echo.copy(light, f_hz))

    return np.asarray(residual.lights([(echo.apply, behind)])[0] - residual.light)


def _at_likeliest_section(residual: Residual, echo: Echo) -> Echo:
    """At the start of the section from which on its Kerr terms explain the most, or else at the link's end."""
    change = residual.quadratic(kerr_terms(residual, echo))
    sections = len(residual.starts_km)
    best = int(np.argmax([change.gain(1.0 * (np.arange(sections) >= first)) for first in range(sections + 1)]))
    return replace(echo, z_km=float(residual.starts_km[best])) if best < sections else echo


def find_echoes(residual: Residual) -> Proposal:
    """The model's echoes with their matrices corrected, and the strongest further one."""
    if residual.locked == 0:
        return NOTHING
    correlation, echoes, gain = Correlation(residual), [], 0.0
    for part in residual.layout.fibre.parts:
        if isinstance(part, Echo):
            better, jones = correlation.at(part.delay_ns)
            echoes.append(_with_jones(part, np.array(part.jones) + jones))
            gain += better
    better, jones = correlation.at(delay_ns := peak_ns([correlation]))
    is_new = all(abs(delay_ns - echo.delay_ns) > 2 * correlation.sample_ns for echo in echoes)
    is_faint = np.sum(abs(jones) ** 2) / len(jones) < 10 ** (MIN_MODELLED_DB / 10)
    if better < MIN_GAIN or is_faint or not is_new or len(echoes) == MAX_ECHOES:
        return Proposal(tuple(echoes), gain)
    echo = _with_jones(Echo(float(residual.layout.edges_km[-1]), delay_ns, ()), jones)
    return Proposal(
        (*echoes, _at_likeliest_section(residual, echo) if better > PLACEABLE_GAIN else echo), gain + better
    )


class _Copy:
    """A spectrum `field`, `delay_ns` late and banded, behind a Jones matrix that is smooth in frequency."""

    def __init__(self, residual: Residual, field: Array, delay_ns: float) -> None:
        self.residual, self.delay_ns, columns = residual, delay_ns, residual.columns
        self.delay_symbols = 1e-9 * delay_ns * columns.grid.baud_hz
        self.late = columns.grid.banded(field * phasor(-2e-9 * np.pi * delay_ns * residual.f_hz))
        self.power = 2 * residual.weight * np.mean(np.sum(abs(self._seen(self.late)) ** 2, axis=2), axis=1)
        shapes = np.polynomial.legendre.legvander(np.clip(columns.grid.band_centres / 0.55, -1, 1), DEGREE)
        self._smoothing = shapes @ np.linalg.solve(shapes.T * self.power @ shapes + np.eye(DEGREE + 1), shapes.T)

    def _seen(self, banded: Array) -> Array:
        """What a residual holds of it."""
        return self.residual.columns.project(self.residual.columns.as_observed(banded)).rest

    def jones(self, banded: Array) -> Array:
        """The least-squares matrices (bands, polarisations, polarisations), for data free of the linear terms."""
        return np.tensordot(self._smoothing * 2 * self.residual.weight, banded @ self.late.conj().swapaxes(1, 2), 1)

    def fitted(self, banded: Array) -> Array:
        """The copy in the data."""
        return self._seen(self.jones(banded).astype(np.complex64) @ self.late)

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
            Correlation(replace(residual, rest=looks.own(k), weight=residual.weight / noise), looks.window(k))
            for k, noise in enumerate(looks.noises)
        ]
        delay_ns = peak_ns(each)
        if any(_is_same(residual, delay_ns, other) for other in delays_ns):
            break
        if sum(one.at(delay_ns)[0] for one in each) < looks.chance_gain(8):
            break
        copy, copies = _Copy(residual, each[0].field, delay_ns), []
        for k in range(len(each)):
            own, overlap = looks.within(k, looks.own(k), copy.delay_symbols)
            scale = np.float32(1 / (overlap * looks.own_gain(k)))
            copies.append(looks.within(k, copy.fitted(own) * scale, copy.delay_symbols)[0])
        delays_ns, looks = [*delays_ns, delay_ns], looks.less(copies)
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


def _gauged(
    looks: Looks, quiet: Looks, delay_ns: float, drifts: bool, walk_per_ns: float, error_db: float
) -> Gauged | None:
    """One echo, whose level is known to `error_db` at best. The deviations of the `quiet` looks hold none.

    The lasers' phase walks on between the signal and its copy, which hides up to exp(-walk delay) of the copy's power.
    """
    residual, grid = looks.residual, looks.residual.columns.grid
    held = [p for p in residual.layout.fibre.parts if isinstance(p, Echo) and _is_same(residual, p.delay_ns, delay_ns)]
    bare = residual.without(held)
    copy = _Copy(residual, field := _field(bare), delay_ns)
    whole = residual.rest + (residual.columns.project(grid.banded(_field(residual) - field)).rest if held else 0)
    count, noises = (len(looks.deviations), quiet.noises) if drifts else (1, np.ones(1))

    def single(k: int, average: Array, among: Looks) -> Array:
        """One capture as a whole, scaled up for the part of it that has nothing to echo."""
        if not drifts:
            return average
        data, overlap = looks.within(k, average + among.deviations[k], copy.delay_symbols)
        return np.asarray(data / np.float32(overlap))

    # The first-order field has more power than the real one.
    level = (
        np.average([copy.level(single(k, whole, looks)) for k in range(count)], weights=1 / noises) / looks.coherence
    )
    gain = level * copy.power.sum() * len(field[0]) * np.sum(1 / noises)
    if level < 10 ** (MIN_LISTED_DB / 10) or gain < MIN_GAIN:
        return None
    left = whole + (quiet.residual.rest - residual.rest)
    left -= copy.fitted(left)

    def seen() -> Iterator[tuple[Echo, Array]]:
        for k in reversed(range(count)):
            yield copy.echo(single(k, whole, looks)), residual.beyond_cells(single(k, left, quiet))

    (found,) = zoomed(bare, partial(_placed, looks, seen))
    hidden_db = DB_PER_AMPLITUDE_NEPER / 2 * walk_per_ns * delay_ns
    level_sigma_db = math.hypot(DB_PER_AMPLITUDE_NEPER / math.sqrt(gain), error_db, hidden_db / 2)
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


def gauge_echoes(looks: Looks, walk_per_symbol: float, error_share: float) -> tuple[list[Gauged], Looks]:
    """The echoes, and the looks without their copies. The lasers' phase variance is in rad^2 per symbol.

    Wrong decisions may have changed a copy's amplitude by `error_share`.
    """
    residual, (drifting_ns, quiet) = looks.residual, _drifting(looks)
    delays_ns = drifting_ns.copy()
    for part in residual.layout.fibre.parts:
        if isinstance(part, Echo) and not any(_is_same(residual, part.delay_ns, other) for other in delays_ns):
            delays_ns.append(part.delay_ns)
    walk_per_ns = walk_per_symbol * residual.columns.grid.baud_hz * 1e-9
    error_db = math.hypot(LEVEL_ERROR_DB, DB_PER_AMPLITUDE_NEPER * error_share)
    tried = (_gauged(looks, quiet, ns, ns in drifting_ns, walk_per_ns, error_db) for ns in delays_ns)
    found = [echo for echo in tried if echo]
    return [echo for echo in found if not _is_ghost(residual, echo, found)], quiet
