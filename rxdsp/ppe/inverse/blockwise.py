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
from rxdsp.ppe.inverse.block_faults import PRIORS, PROBED, BlockModel, add_columns
from rxdsp.ppe.inverse.block_stray import stray_light
from rxdsp.ppe.inverse.field_model import FieldModel, Observed, linearised
from rxdsp.ppe.inverse.joint_solve import solve_holding
from rxdsp.ppe.inverse.solve import Solution
from rxdsp.ppe.inverse.transmitter import TransmitterFaults
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.stability import Spectrum
from rxdsp.ppe.sums.blocks import FURTHER
from rxdsp.ppe.sums.carrier import Carrier
from rxdsp.ppe.sums.columns import DIRECT, IMAGE, Columns, LinearTerms, Projected
from rxdsp.ppe.sums.equations import LinearFit, NormalEquations

GRAM_SYMBOLS_PER_CELL, MIN_GRAM_SYMBOLS = 200, 24_000
MIN_PLAIN_SHARE = 0.3
MAX_MATRIX_BYTES = 100e6
# With less than this in the linear field, in RMS nepers and in symbols, there is no droop or delay to look for.
FLAT_RESPONSE, MIN_DGD_SYMBOLS = 0.012, 0.03
FIRST_ROUNDS = 4
FIRST_GUESS = PpeSettings(regularisation="tikhonov", regularisation_strength=3e-3)


@dataclass(frozen=True)
class Traffic:
    """An aligned `field` whose first sample is sample `start` of the sent `waveform`, both at unit power per row.

    `plain` marks the waveform's symbols that are traffic. The others are propagated, but not measured: one G'G
    must serve all blocks. If the waveform `is_decided`, they are only what was received. The receiver has undone
    `dgd_symbols` between the polarisations.
    """

    field: Array
    waveform: Array
    start: int
    carrier: Carrier
    plain: Array
    is_decided: bool
    dgd_symbols: float = 0.0


def traffic_grid(layout: Layout, spectrum: Spectrum) -> tuple[Grid, int]:
    """The grid of one block, and its guard in symbols."""
    # The light from frequencies further apart than the signal is wide is too weak to be worth a longer guard.
    reach_hz = (1.1 + spectrum.roll_off) * spectrum.baud_hz
    return block_grid(
        float(np.abs(layout.fibre.beta2).max()), spectrum.baud_hz, spectrum.roll_off, spectrum.band, reach_hz
    )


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


def _typical(blocks: TrafficBlocks, starts: Array, layout: Layout, augmented: bool) -> NormalEquations:
    """The parts of the statistics that depend on G alone, for one block: the mean over those at `starts`."""
    grid, rows = blocks.grid, len(blocks.traffic.field)

    def of_group(group: Array) -> NormalEquations:
        columns = Columns.build(grid, layout, blocks.sent(group), augmented)
        nothing = columns.project(np.zeros_like(columns.matrix[:, 0]))
        return columns.equations(nothing, columns.carrier_terms(blocks.traffic.carrier, blocks.share))

    size = max(int(MAX_MATRIX_BYTES / (16 * grid.symbols * rows * layout.size)), 1)
    groups = np.split(starts, range(size, len(starts), size))
    return reduce(NormalEquations.__add__, map(of_group, groups)).scaled(1 / len(starts))


class _BatchFitter:
    """The normal equations of one batch after another, with one G'G for all. `faults` are those with a column."""

    def __init__(self, blocks: TrafficBlocks, layout: Layout, settings: PpeSettings) -> None:
        rows, grid = len(blocks.traffic.field), blocks.grid
        self.blocks, self.layout, self.augmented = blocks, layout, settings.method == "augmented"
        self._sample = blocks.starts[
            : math.ceil(max(GRAM_SYMBOLS_PER_CELL * layout.size, MIN_GRAM_SYMBOLS) / grid.symbols)
        ]
        self.typical = _typical(blocks, self._sample, layout, self.augmented).padded(len(FURTHER))
        self.fibre, self.faults = BatchFibre(grid, layout.nodes(grid.reach_hz, rows), rows), list[str]()
        self._propagate = self.fibre.split_step if settings.refine else self.fibre.first_order

    def _terms(self, starts: Array) -> LinearTerms:
        return LinearTerms(self.blocks.grid, self.blocks.sent(starts), self.augmented)

    def admit(self, faults: list[str], model: BlockModel) -> None:
        """Give these their columns from here on. They are held against G on the same blocks as G itself."""
        self.faults = faults
        for starts in batches(self._sample, len(self.blocks.traffic.field)) if faults else ():
            terms = self._terms(starts)
            spectrum = model.spectrum(terms, self._propagate) if set(faults) & set(PROBED) else terms.sent
            columns = model.columns(terms, self.layout, faults, spectrum, self._propagate)
            add_columns(self.typical, terms, self.fibre, columns, 1 / len(self._sample))

    def residual(self, starts: Array, model: BlockModel) -> tuple[LinearTerms, Array, Projected]:
        """A batch's linear terms, the model's spectrum, and what that leaves of the data."""
        terms = self._terms(starts)
        field = FieldModel(
            model.power_mw, TransmitterFaults.ideal(terms.sent.shape[1]), model.spectrum(terms, self._propagate)
        )
        return (
            terms,
            field.spectrum,
            terms.project(linearised(terms, self.blocks.observed(starts), field, model.response)),
        )

    def equations(self, starts: Array, model: BlockModel) -> NormalEquations:
        """Those of the data R G p + r, where r is what the model's values p and response R leave unexplained."""
        terms, spectrum, projected = self.residual(starts, model)
        (rest, coefficients), values, gain = projected, model.values, model.response[:, None]
        columns = model.columns(terms, self.layout, self.faults, spectrum, self._propagate)
        further = [terms.inner(columns[name], projected) if name in columns else np.zeros(BANDS) for name in FURTHER]
        cross = np.c_[self.fibre.correlate(terms.sent, terms.grid.unbanded(rest)).sum(axis=0), np.transpose(further)]
        own = self.typical.scaled(len(starts))
        pushed = own.gram @ values.astype(np.float32)
        return replace(
            own,
            cross=cross + gain * pushed,
            energy=terms.inner(projected, projected).real
            + (2 * (gain.conj() * cross).real + abs(gain) ** 2 * pushed) @ values,
            freedom=rest[0].size - terms.used,
            direct=_with_data(own.direct, coefficients[:, :, DIRECT, 0] + gain, gain, values),
            image=_with_data(own.image, coefficients[:, :, IMAGE, 0], gain, values),
            restored=own.carrier.signal @ values,
        )


def _with_data(fit: LinearFit, coefficient: Array, gain: Array, power_mw: Array) -> LinearFit:
    """For data that hold the term with `coefficient` (bands, polarisations), beside `gain` G `power_mw`."""
    return replace(fit, data=fit.weight * coefficient + gain * (fit.columns @ power_mw))


def _best_so_far(equations: NormalEquations, model: BlockModel) -> tuple[BlockModel, Solution]:
    """The profile comes from little data, so its noisiest modes are held to the size that a profile has."""
    cells, size_mw = len(model.power_mw), np.sqrt(np.mean(model.power_mw**2))
    solution, faults = solve_holding(
        equations, PpeSettings() if size_mw else FIRST_GUESS, PRIORS, np.full(cells * (size_mw > 0), size_mw)
    )
    return BlockModel(solution.values[:cells], solution.response, faults), solution


def _suspected(traffic: Traffic, first: NormalEquations, model: BlockModel, settings: PpeSettings) -> list[str]:
    """The faults that get a column. Droop and delay cost a split-step each, so the linear field must show some."""
    if settings.method != "augmented":
        return []
    gains = abs(model.response[first.direct.weight.sum(axis=1) > 0])
    shown = {
        "droop_db": np.std(np.log(gains)) > FLAT_RESPONSE,
        "y_delay_symbols": traffic.dgd_symbols > MIN_DGD_SYMBOLS,
    }
    return [name for name in FURTHER if name not in shown or (settings.refine and shown[name])]


def _started(fitter: _BatchFitter, starts: Array, settings: PpeSettings) -> BlockModel:
    """A model from the first batch alone."""
    model = BlockModel(np.zeros(fitter.layout.size), np.ones(BANDS), {})
    model = _best_so_far(first := fitter.equations(starts, model), model)[0]
    fitter.admit(_suspected(fitter.blocks.traffic, first, model, settings), model)
    for _ in range(FIRST_ROUNDS):
        before, model = model.faults, _best_so_far(fitter.equations(starts, model), model)[0]
        if all(abs(model.faults[name] - before[name]) < parameter.step for name, parameter in PROBED.items()):
            break
    return model


def accumulate(
    traffic: Traffic, layout: Layout, spectrum: Spectrum, settings: PpeSettings
) -> tuple[NormalEquations, Array]:
    """A capture's equations, and its stray light with that share's variance.

    Each batch is linearised about the model of those before it, and the first about its own.
    """
    blocks = TrafficBlocks(traffic, layout, spectrum)
    fitter, groups = _BatchFitter(blocks, layout, settings), batches(blocks.starts, len(traffic.field))
    model = _started(fitter, groups[0], settings)
    total = fitter.equations(groups[0], model)
    for done, starts in enumerate(groups[1:], 1):
        if done.bit_count() == 1:
            model = _best_so_far(total, model)[0]
        total += fitter.equations(starts, model)
    (model, solution), stray = _best_so_far(total, model), (0.0, 0.0)
    if len(traffic.field) == 2 and len(groups[0]) > 2:
        terms, _, left = fitter.residual(groups[0], model)
        with_pmd = traffic.dgd_symbols > MIN_DGD_SYMBOLS
        stray = stray_light(terms, fitter.fibre, layout, left.rest, fitter.typical.gram, solution, with_pmd)
    if traffic.is_decided and model.faults["y_delay_symbols"] < 0:  # Y is whichever polarisation left later.
        total = total.merged(
            np.diag(np.r_[np.ones(layout.size), [-1 if name == "y_delay_symbols" else 1 for name in FURTHER]])
        )
    return total, np.array(stray)
