"""The estimator of each kind of sums."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy import fft

from rxdsp.link import Array
from rxdsp.ppe.forward.grid import Grid
from rxdsp.ppe.inverse.blockwise import traffic_grid
from rxdsp.ppe.inverse.estimator import Estimator
from rxdsp.ppe.inverse.field_model import Observed
from rxdsp.ppe.inverse.refine import FoldedFitter, ProfileFit, correlation_profile
from rxdsp.ppe.inverse.solve import solve
from rxdsp.ppe.inverse.transmitter import TransmitterFaults
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.sums.base import Sums
from rxdsp.ppe.sums.blocks import BlockSums
from rxdsp.ppe.sums.columns import Columns
from rxdsp.ppe.sums.equations import NormalEquations
from rxdsp.ppe.sums.folded import FoldedSums
from rxdsp.ppe.sums.memory import ColumnCache, needed_gb

Result = TypeVar("Result")


class FoldedEstimator(Estimator[FoldedSums]):
    """G depends only on the pattern, so it is built once for each set of cells."""

    TAKES_ANY_CELLS = FITS_IQ_FAULTS = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert self.reference is not None
        self._pattern, spectrum = self.reference, self.spectrum
        self._grid = Grid(self._pattern.count, spectrum.baud_hz, spectrum.roll_off, spectrum.band)
        self._fine, self._coarse = ColumnCache(), ColumnCache()

    def screen_equations(self, sums: FoldedSums, layout: Layout) -> NormalEquations:
        data = self._grid.banded(sums.mean_perturbation(self._pattern, layout.fibre.beta3[-1]))
        repeats = sums.symbols / self._pattern.count

        def equations(columns: Columns) -> NormalEquations:
            return columns.equations(columns.project(data), columns.carrier_terms(sums.carrier, repeats))

        return self._coarse.use(layout, self._build_coarse, 1, equations)

    def quick(self, sums: FoldedSums, layout: Layout) -> ProfileFit:
        return self._fit(sums, layout, FoldedFitter.plain)

    def refined(self, sums: FoldedSums, quick: ProfileFit) -> ProfileFit | None:
        return self._fit(sums, quick.layout, lambda fitter: fitter.converged(quick)) if self._refines else None

    def followed(self, sums: FoldedSums, last: ProfileFit) -> ProfileFit:
        if not self._refines:
            return self.quick(sums, last.layout)
        return self._fit(sums, last.layout, lambda fitter: fitter.followed(last))

    @property
    def _refines(self) -> bool:
        return self.settings.refine and self.settings.method != "correlation"

    def _fit(self, sums: FoldedSums, layout: Layout, how: Callable[[FoldedFitter], ProfileFit]) -> ProfileFit:
        """G is lent to `how`, which must not keep the fitter or ask for another."""

        def work(columns: Columns) -> ProfileFit:
            return how(FoldedFitter(columns, layout, self._observed(sums, layout, columns.sent), self.settings))

        return self._with_columns(layout, work)

    def _observed(self, sums: FoldedSums, layout: Layout, sent: Array) -> Observed:
        """The perturbation with the `sent` spectrum put back, in time."""
        counts = (sums.counts / sums.counts.mean()).astype(np.float32)
        perturbation = sums.mean_perturbation(self._pattern, layout.fibre.beta3[-1])
        total = fft.ifft(perturbation, norm="forward") + counts * fft.ifft(sent, norm="forward")
        return Observed(total, counts, sums.carrier, sums.symbols / self._pattern.count)

    def _build_columns(self, layout: Layout) -> Columns:
        """For the pattern's Fourier coefficients, at unit power in all."""
        scale = np.float32(self._pattern.points * np.sqrt(len(self.launch.conjugate)))
        sent = self._pattern.spectrum(self.launch)[None] / scale
        return Columns.build(self._grid, layout, sent, self.settings.method == "augmented")

    def _build_coarse(self, layout: Layout) -> Columns:
        """The fine G, merged into the screen's cells."""
        return self._with_columns(layout, lambda columns: columns.merged(layout.screen_groups))

    def _with_columns(self, layout: Layout, work: Callable[[Columns], Result]) -> Result:
        """A second G is kept if there is room: the watch needs the configured cells, and the profile may not."""
        places = 2 if needed_gb(self._pattern.count, layout, matrices=2) <= self.settings.memory_gb else 1
        return self._fine.use(layout, self._build_columns, places, work)


class BlockEstimator(Estimator[BlockSums]):
    """Each capture was refined as it was summed (blockwise.py), so only the solve is left."""

    TAKES_ANY_CELLS = FITS_IQ_FAULTS = False

    def screen_equations(self, sums: BlockSums, layout: Layout) -> NormalEquations:
        return sums.for_solving().merged(layout.screen_groups)

    def quick(self, sums: BlockSums, layout: Layout) -> ProfileFit:
        solution = solve(equations := sums.for_solving(), self.settings)
        centres = traffic_grid(layout, self.spectrum)[0].band_centres
        transmitter = TransmitterFaults.ideal(len(self.launch.conjugate)).updated(solution, centres)
        fit = ProfileFit(layout, solution, centres, transmitter, correlation_profile(equations, solution.response))
        refined, hidden_share = sums.totals.refined / sums.weight, sums.totals.hidden_share / sums.weight
        return replace(fit, refined=refined > 0.999, hidden_share=hidden_share)


ESTIMATORS: dict[type[Sums], type[Estimator[Any]]] = {FoldedSums: FoldedEstimator, BlockSums: BlockEstimator}
