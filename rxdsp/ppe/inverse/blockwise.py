"""The normal equations of traffic that does not repeat, a batch of blocks at a time.

G'G hardly changes from block to block, so it is measured on the first few. Each batch then adds only G'r, for its
residual r against the profile so far. The error of that G'G then multiplies the error of that profile, and not the
profile itself.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import fft

from rxdsp.config.estimation import PpeSettings
from rxdsp.errors import CaptureError
from rxdsp.link import Array
from rxdsp.ppe.forward.batch import BatchFibre, batches, block_grid
from rxdsp.ppe.forward.grid import BANDS, Grid
from rxdsp.ppe.inverse.field_model import FieldModel, Observed, linearised
from rxdsp.ppe.inverse.solve import solve
from rxdsp.ppe.inverse.transmitter import TransmitterFaults
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.stability import Spectrum
from rxdsp.ppe.sums.carrier import Carrier
from rxdsp.ppe.sums.columns import DIRECT, IMAGE, Columns, LinearTerms
from rxdsp.ppe.sums.equations import LinearFit, NormalEquations

GRAM_SYMBOLS_PER_CELL, MIN_GRAM_SYMBOLS = 200, 24_000
MIN_PLAIN_SHARE = 0.3
MAX_MATRIX_BYTES = 100e6
FIRST_GUESS = PpeSettings(regularisation="tikhonov", regularisation_strength=3e-3)


@dataclass(frozen=True)
class Traffic:
    """An aligned `field` whose first sample is sample `start` of the sent `waveform`, both at unit power per row.

    `plain` marks the waveform's symbols that are traffic. The others are propagated, but not measured: one G'G
    must serve all blocks. If the waveform `is_decided`, they are only what was received.
    """

    field: Array
    waveform: Array
    start: int
    carrier: Carrier
    plain: Array
    is_decided: bool


def traffic_grid(layout: Layout, spectrum: Spectrum) -> tuple[Grid, int]:
    """The grid of one block, and its guard in symbols."""
    # The light from frequencies further apart than the signal is wide is too weak to be worth a longer guard.
    reach_hz = (1.1 + spectrum.roll_off) * spectrum.baud_hz
    return block_grid(layout, spectrum.baud_hz, spectrum.roll_off, spectrum.band, reach_hz)


class TrafficBlocks:
    """Overlapping blocks. Treating one as periodic makes its columns wrong in a guard at each end, which is unseen."""

    def __init__(self, traffic: Traffic, layout: Layout, spectrum: Spectrum) -> None:
        self.grid, guard = traffic_grid(layout, spectrum)
        self.traffic, symbols = traffic, self.grid.symbols
        self.starts = np.arange(0, traffic.field.shape[1] - 2 * symbols + 1, 2 * symbols - 4 * guard)
        if not self.starts.size:
            raise CaptureError(f"The capture is too short for this much dispersion. Record {2 * symbols} symbols.")
        self.share, self.counts = 1 - 2 * guard / symbols, np.zeros(2 * symbols, np.float32)
        self.counts[2 * guard : -2 * guard] = 1 / self.share
        self.touch_preambles = False
        if not traffic.plain.all():
            # Blocks of traffic alone are best. Among others, the purest go first, since G'G is measured on those.
            shares = np.array([self._plain(start[None]).mean() for start in self.starts])
            self.touch_preambles = bool(np.mean(shares == 1) <= MIN_PLAIN_SHARE)
            kept = np.sum(shares > MIN_PLAIN_SHARE if self.touch_preambles else shares == 1)
            self.starts = self.starts[np.argsort(-shares, kind="stable")][: max(kept, 1)]

    def _plain(self, starts: Array) -> Array:
        """Which samples of each block are traffic: (blocks, 1, samples)."""
        places = (starts[:, None, None] + self.traffic.start + np.arange(len(self.counts))) // 2
        return np.asarray(self.traffic.plain.take(places, mode="wrap"))

    def _cut(self, stream: Array, starts: Array) -> Array:
        """(blocks, polarisations, samples) of a stream, at unit power in all."""
        places = (starts[:, None] + np.arange(len(self.counts))) % stream.shape[1]
        return np.asarray(stream.take(places, axis=1).swapaxes(0, 1) * np.float32(1 / math.sqrt(len(stream))))

    def sent(self, starts: Array) -> Array:
        """The Fourier coefficients of what was sent in each block: (blocks, polarisations, bins)."""
        waveforms = self._cut(self.traffic.waveform, starts + self.traffic.start)
        return np.ascontiguousarray(fft.fft(waveforms, norm="forward", overwrite_x=True))

    def observed(self, starts: Array) -> Observed:
        """The received blocks, with no count in their guards or outside the traffic."""
        plain = 1.0 if self.traffic.plain.all() else self._plain(starts)
        counts = self.counts * plain
        counts /= counts.mean()
        seen, tracked = self._cut(self.traffic.field, starts) * counts, plain if self.traffic.is_decided else 1.0
        return Observed(seen, counts, self.traffic.carrier, self.share, tracked)


def _typical(blocks: TrafficBlocks, layout: Layout, augmented: bool) -> NormalEquations:
    """The parts of the statistics that depend on G alone, for one block."""
    grid, rows = blocks.grid, len(blocks.traffic.field)
    starts = blocks.starts[: math.ceil(max(GRAM_SYMBOLS_PER_CELL * layout.size, MIN_GRAM_SYMBOLS) / grid.symbols)]

    def of_group(group: Array) -> NormalEquations:
        columns = Columns.build(grid, layout, blocks.sent(group), augmented)
        nothing = columns.project(np.zeros_like(columns.matrix[:, 0]))
        return columns.equations(nothing, columns.carrier_terms(blocks.traffic.carrier, blocks.share))

    size = max(int(MAX_MATRIX_BYTES / (16 * grid.symbols * rows * layout.size)), 1)
    groups = np.split(starts, range(size, len(starts), size))
    return reduce(NormalEquations.__add__, map(of_group, groups)).scaled(1 / len(starts))


class _BatchFitter:
    """The normal equations of one batch after another, with one G'G for all."""

    def __init__(self, blocks: TrafficBlocks, layout: Layout, settings: PpeSettings) -> None:
        rows, grid = len(blocks.traffic.field), blocks.grid
        self.blocks, self.refine, self.augmented = blocks, settings.refine, settings.method == "augmented"
        self.typical = _typical(blocks, layout, self.augmented)
        self.fibre = BatchFibre(grid, layout.nodes(grid.reach_hz, rows), rows)

    def equations(self, starts: Array, power_mw: Array, response: Array) -> NormalEquations:
        """Those of the data R G p + r, where r is what the profile p and the response R leave unexplained."""
        grid, sent = self.blocks.grid, self.blocks.sent(starts)
        terms = LinearTerms(grid, sent, self.augmented)
        propagate = self.fibre.split_step if self.refine else self.fibre.first_order
        spectrum = propagate(sent, power_mw) if power_mw.any() else sent
        model = FieldModel(power_mw, TransmitterFaults.ideal(sent.shape[1]), spectrum)
        rest, coefficients = projected = terms.project(linearised(terms, self.blocks.observed(starts), model, response))
        own, cross = self.typical.scaled(len(starts)), self.fibre.correlate(sent, grid.unbanded(rest))
        pushed, gain = own.gram @ power_mw.astype(np.float32), response[:, None]
        explained = (2 * (response.conj()[:, None] * cross).real + abs(response[:, None]) ** 2 * pushed) @ power_mw
        return replace(
            own,
            cross=cross + response[:, None] * pushed,
            energy=terms.inner(projected, projected).real + explained,
            freedom=rest[0].size - terms.used,
            direct=_with_data(own.direct, coefficients[:, :, DIRECT, 0] + gain, gain, power_mw),
            image=_with_data(own.image, coefficients[:, :, IMAGE, 0], gain, power_mw),
            restored=own.carrier.signal @ power_mw,
        )


def _with_data(fit: LinearFit, coefficient: Array, gain: Array, power_mw: Array) -> LinearFit:
    """For data that hold the term with `coefficient` (bands, polarisations), beside `gain` G `power_mw`."""
    return replace(fit, data=fit.weight * coefficient + gain * (fit.columns @ power_mw))


def _best_so_far(equations: NormalEquations, power_mw: Array) -> tuple[Array, Array]:
    """The profile comes from little data, so its noisiest modes are held to the size that a profile has."""
    if power_mw.any():
        solution = solve(equations, PpeSettings(), np.full(len(power_mw), np.sqrt(np.mean(power_mw**2))))
    else:
        solution = solve(equations, FIRST_GUESS)
    return solution.values, solution.response


def accumulate(traffic: Traffic, layout: Layout, spectrum: Spectrum, settings: PpeSettings) -> NormalEquations:
    """Each batch is linearised about the profile of those before it, and the first about its own."""
    blocks = TrafficBlocks(traffic, layout, spectrum)
    fitter, groups = _BatchFitter(blocks, layout, settings), batches(blocks.starts, len(traffic.field))
    power_mw, response = np.zeros(layout.size), np.ones(BANDS)
    for _ in range(2):
        power_mw, response = _best_so_far(fitter.equations(groups[0], power_mw, response), power_mw)
    total = fitter.equations(groups[0], power_mw, response)
    for done, starts in enumerate(groups[1:], 1):
        if done.bit_count() == 1:
            power_mw, response = _best_so_far(total, power_mw)
        total += fitter.equations(starts, power_mw, response)
    return total
