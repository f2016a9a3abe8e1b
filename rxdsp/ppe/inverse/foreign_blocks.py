"""The normal equations of an observation that has been through another receiver's DSP, a batch of blocks at a time.

What that DSP may have followed is projected out of each column of G, so every batch builds its own G. The equations
are then exact for a record of any length, with any symbols left out.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rxdsp.config.estimation import PpeSettings
from rxdsp.errors import CaptureError
from rxdsp.link import Array
from rxdsp.ppe.forward.grid import BANDS, DecimatedGrid, Grid, fast_points
from rxdsp.ppe.forward.traffic import TrafficFibre, batches, traffic_grid
from rxdsp.ppe.inverse.block_faults import PRIORS, PROBED, BlockModel, best_so_far
from rxdsp.ppe.inverse.block_stray import stray_light
from rxdsp.ppe.inverse.blockwise import MAX_MATRIX_BYTES, block_spectra, cut_blocks
from rxdsp.ppe.inverse.distortion import distortion_columns
from rxdsp.ppe.inverse.field_model import FieldModel, Observed, linearised
from rxdsp.ppe.inverse.joint_solve import Unknown, widened
from rxdsp.ppe.inverse.matched import Matched
from rxdsp.ppe.inverse.solve import Solution
from rxdsp.ppe.inverse.transmitter import TransmitterFaults
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.stability import Spectrum
from rxdsp.ppe.observation import Observation
from rxdsp.ppe.sums.blocks import FURTHER, BlockTerms
from rxdsp.ppe.sums.carrier import CarrierTerms
from rxdsp.ppe.sums.columns import Columns
from rxdsp.ppe.sums.equations import NormalEquations
from rxdsp.ppe.sums.foreign_dsp import ForeignDsp
from rxdsp.ppe.sums.linear_terms import LinearTerms
from rxdsp.ppe.sums.repetition import NullSums

# The linear terms take 448 values of each polarisation, and at least as many must be left.
MIN_MEASURED_SYMBOLS = 1024
MAX_ROUNDS = 8
# A round leaves an error of its move times the nonlinear share of the power. This much of the profile is 0.004 dB.
SETTLED_SHARE = 1e-3
# The projection mixes neighbouring bands, so a steep response takes some rounds too. This is its RMS move in the last.
SETTLED_RESPONSE = 0.005
# A fault moves the model only once it is significant. One record's noise in it would bias the cells.
SIGNIFICANT_FAULTS = {name: (sigma, True) for name, (sigma, _) in PRIORS.items()}
# For the search for PMD and PDL, which compares blocks in pairs.
MIN_STRAY_BLOCKS = 6
# Of Gaussian signals: |A|^2 A has twice the power of |B|^2 A, once each has lost what is linear in A.
CROSS_OVER_OWN = 0.5


class Tiles:
    """Blocks of one size that measure each symbol of an observation once, but for a guard at its two ends."""

    def __init__(self, observation: Observation, layout: Layout, spectrum: Spectrum) -> None:
        self._observation, count = observation, observation.received.shape[1] // 2
        usual, self._guard = traffic_grid(layout, spectrum)
        self._payload = observation.payload[: 2 * count].copy()
        self._payload[: 2 * self._guard] = self._payload[-2 * self._guard :] = False
        if self._payload.sum() < 2 * MIN_MEASURED_SYMBOLS:
            raise CaptureError(
                f"The capture is too short for this much dispersion: it has {observation.payload.sum() // 2:,} usable "
                f"symbols. Record at least {MIN_MEASURED_SYMBOLS + 2 * self._guard:,} in a row."
            )
        inner = count - 2 * self._guard
        self._hop = math.ceil(inner / math.ceil(inner / (usual.symbols - 2 * self._guard)))
        symbols = BANDS // 8 * fast_points((self._hop + 2 * self._guard) / (BANDS // 8))
        self.grid: Grid = (
            DecimatedGrid(symbols, spectrum.baud_hz, spectrum.roll_off)
            if observation.reception.is_decimated
            else Grid(symbols, spectrum.baud_hz, spectrum.roll_off, spectrum.band)
        )
        starts = 2 * np.arange(0, inner, self._hop)
        shares = self.payload(starts).mean(axis=(1, 2))
        self._starts = starts[shares >= shares.max() / 4]

    def batches(self, cells: int) -> Iterator[Array]:
        """The first samples of as many blocks as fill the vector lanes, or as leave room for their G."""
        rows = len(self._observation.received)
        column_bytes = 8 * self.grid.samples_per_symbol * self.grid.symbols * rows
        most = max(int(MAX_MATRIX_BYTES / (column_bytes * cells)), 1)
        for starts in batches(self._starts, rows):
            yield from np.array_split(starts, math.ceil(len(starts) / most))

    def payload(self, starts: Array) -> Array:
        """Which samples each block measures: (blocks, 1, points), at the rate of `grid.to_samples`."""
        places = np.arange(0, 2 * self.grid.symbols, 2 // self.grid.samples_per_symbol)
        is_own = (places >= 2 * self._guard) & (places < 2 * (self._guard + self._hop))
        return np.asarray(self._payload.take(starts[:, None, None] + places, mode="clip") & is_own)

    def sent(self, starts: Array) -> Array:
        return block_spectra(self._observation.sent, starts, 2 * self.grid.symbols)

    def observed(self, starts: Array, foreign: ForeignDsp) -> Observed:
        received = cut_blocks(self._observation.received, starts, 2 * self.grid.symbols)
        return Observed(received, np.ones(1, np.float32), self._observation.reception.carrier, 1.0, foreign=foreign)


class _DecimatedFibre(TrafficFibre):
    """Its first order has the nodes of G, as the link model expects of each cell.

    The higher orders pass through light that the matched filter removes, so they take the steps of the whole band.
    """

    def __init__(self, grid: Grid, layout: Layout, polarisations: int) -> None:
        super().__init__(grid, layout, polarisations)
        whole = Grid(grid.symbols, grid.baud_hz, grid.roll_off)
        self._finer = TrafficFibre(grid, layout, polarisations, whole.reach_hz)

    def split_step(self, sent: Array, power_mw: Array) -> Array:
        higher_orders = self._finer.split_step(sent, power_mw) - self._finer.first_order(sent, power_mw)
        return np.asarray(self.first_order(sent, power_mw) + higher_orders)


@dataclass(frozen=True)
class _Linearised:
    """A batch's normal equations about a model, and the banded residual that the model leaves."""

    equations: NormalEquations
    residual: Array


class _Batch:
    """Some blocks with their G."""

    def __init__(self, tiles: Tiles, starts: Array, layout: Layout, fibre: TrafficFibre, settings: PpeSettings) -> None:
        grid, sent, augmented = tiles.grid, tiles.sent(starts), settings.method == "augmented"
        terms = LinearTerms(grid, sent, augmented)
        distortions = distortion_columns(terms, layout) if augmented and isinstance(grid, DecimatedGrid) else ()
        foreign = ForeignDsp(terms, tiles.payload(starts), distortions)
        self.columns = Columns.build(grid, layout, sent, augmented, foreign)
        self._layout, self._observed = layout, tiles.observed(starts, foreign)
        self._propagate = fibre.split_step if settings.refine else fibre.first_order
        # The equaliser has hidden any droop or delay of Y, so both are always looked for.
        probed = list(PROBED)[: sent.shape[1]] if settings.refine else []
        self._faults = [name for name in FURTHER if augmented and (name in probed or name not in PROBED)]

    def linearised(self, model: BlockModel) -> _Linearised:
        """For the data R G p + r, where r is what the model's values p and response R leave unexplained."""
        columns = self.columns
        spectrum = model.spectrum(columns, self._propagate)[0]
        field = FieldModel(model.power_mw, TransmitterFaults.ideal(columns.sent.shape[1]), spectrum)
        residual = linearised(columns, self._observed, field, model.response)
        found = model.columns(columns, self._layout, self._faults, spectrum, self._propagate)
        unknowns = [Unknown.of(columns, name, found.get(name, 0 * residual), *PRIORS[name]) for name in FURTHER]
        data = columns.project(residual)
        equations = columns.equations(data, CarrierTerms.none(self._layout.size), model.response)
        return _Linearised(model.put_back(widened(unknowns, columns, equations, data)), data.rest)

    def converged(self) -> tuple[BlockModel, _Linearised]:
        """Gauss-Newton rounds from a dark fibre. Returns the last model, and the batch as linearised about it."""
        model = BlockModel(np.zeros(self._layout.size), np.ones(BANDS), {})
        step = self.linearised(model)
        for _ in range(MAX_ROUNDS):
            moved = best_so_far(step.equations, model, SIGNIFICANT_FAULTS)[0]
            if model.power_mw.any() and self._has_settled(model, moved):
                break
            model, step = moved, self.linearised(moved)
        return model, step

    def _has_settled(self, model: BlockModel, moved: BlockModel) -> bool:
        columns, change_mw = self.columns, moved.power_mw - model.power_mw
        light = np.maximum(columns.gram @ moved.power_mw @ moved.power_mw, 1e-30)
        signal = np.sum(abs(columns.sent) ** 2)
        error = math.sqrt(abs(change_mw @ columns.whole_gram @ change_mw) * light.sum()) / signal
        response_move = math.sqrt(np.average(abs(moved.response - model.response) ** 2, weights=light))
        return bool(error < SETTLED_SHARE and response_move < SETTLED_RESPONSE and moved.has_faults_of(model))


def accumulate_foreign(
    observation: Observation, layout: Layout, spectrum: Spectrum, settings: PpeSettings
) -> BlockTerms:
    """Each batch is linearised about the model of those before it, and the first about its own."""
    tiles, rows = Tiles(observation, layout, spectrum), len(observation.received)
    grid, (starts, *others) = tiles.grid, tiles.batches(layout.size)
    fibre = (_DecimatedFibre if isinstance(grid, DecimatedGrid) else TrafficFibre)(grid, layout, rows)
    first = _Batch(tiles, starts, layout, fibre, settings)
    model, step = first.converged()
    total, nulls = step.equations, NullSums.of(grid, grid.banded(first.columns.sent), step.residual)
    for done, starts in enumerate(others, 1):
        if done.bit_count() == 1:
            model = best_so_far(total, model, SIGNIFICANT_FAULTS)[0]
        step = (batch := _Batch(tiles, starts, layout, fibre, settings)).linearised(model)
        total, nulls = total + step.equations, nulls + NullSums.of(grid, grid.banded(batch.columns.sent), step.residual)
    model, solution = best_so_far(total, model, SIGNIFICANT_FAULTS)
    stray, blocks = (0.0, 0.0), len(first.columns.sent)
    if rows == 2 and blocks >= MIN_STRAY_BLOCKS and settings.method == "augmented":
        residual, gram = first.linearised(model).residual, first.columns.gram / blocks
        stray = stray_light(first.columns, fibre, layout, residual, gram, solution, with_pmd=True)
    matched = _matched(first.columns, solution, observation.reception.lacks_a_polarisation)
    return BlockTerms(total, np.array(stray), nulls, matched.gram, np.array([matched.noise, 1.0]))


def foreign_gram(observation: Observation, layout: Layout, spectrum: Spectrum, settings: PpeSettings) -> Array:
    """As `Theory.gram`, but less all that another receiver may have followed. It is measured on the first batch."""
    tiles = Tiles(observation, layout, spectrum)
    starts, fibre = next(tiles.batches(layout.size)), TrafficFibre(tiles.grid, layout, len(observation.sent))
    gram = _Batch(tiles, starts, layout, fibre, settings).columns.gram.sum(axis=0, dtype=float)
    return np.asarray(gram / (len(starts) * tiles.payload(starts).mean()))


def _matched(columns: Columns, solution: Solution, lacks_a_polarisation: bool) -> Matched:
    """The nonlinear interference with nothing projected out. That of an unsaved polarisation is in the noise."""
    matched = Matched.of_columns(columns, solution.noise, solution.response)
    if not lacks_a_polarisation:
        return matched
    power_mw = solution.values[: len(matched.gram)]
    own = (columns.gram @ power_mw @ power_mw) / columns.freedom * abs(solution.response) ** 2
    noise = np.maximum(solution.noise - CROSS_OVER_OWN * own, solution.noise / 4)
    return replace(Matched.of_columns(columns, noise, solution.response), gram=(1 + CROSS_OVER_OWN) * matched.gram)
