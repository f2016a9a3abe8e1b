"""A folded sum before the fit. G depends only on the pattern, so it is built once for each set of cells."""

from collections.abc import Callable, Sequence

import numpy as np

from rxdsp.dsp import fourier
from rxdsp.dsp.reference.pattern import Reference
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.equations.foreign_dsp import ForeignDsp
from rxdsp.ppe.fit.equations.linear_terms import LinearTerms
from rxdsp.ppe.fit.equations.normal import NormalEquations
from rxdsp.ppe.fit.field_model import Observed
from rxdsp.ppe.fit.gauss_newton import Fitter, ProfileFit
from rxdsp.ppe.fit.matched import Matched
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.propagation.grid import Grid
from rxdsp.ppe.parts.search import looks_at
from rxdsp.ppe.parts.tools.looks import Looks
from rxdsp.ppe.statistics.folded import FoldedSums
from rxdsp.ppe.statistics.memory import ColumnCache, can_search
from rxdsp.ppe.statistics.screen import ScreenColumns
from rxdsp.ppe.statistics.statistic import Result, Statistic

# A capture that is more of the average than this cannot differ from it.
MAX_SINGLE_SHARE = 0.9


class FoldedStatistic(Statistic[FoldedSums]):
    """If any capture `has_foreign_dsp`, the sum is solved without what that may have followed."""

    SINGLE_CAPTURES = 12

    def __init__(self, measurement: Measurement, pattern: Reference, has_foreign_dsp: bool) -> None:
        super().__init__(measurement)
        self._pattern, self._has_foreign_dsp, spectrum = pattern, has_foreign_dsp, measurement.spectrum
        self._grid = Grid(pattern.count, spectrum.baud_hz, spectrum.roll_off, spectrum.band)
        self._fine, self._coarse = ColumnCache[Layout, Columns](), ColumnCache[Layout, ScreenColumns]()

    def lend(
        self,
        sums: FoldedSums,
        layout: Layout,
        work: Callable[[Columns, Observed], Result],
        like: ProfileFit | None = None,
    ) -> Result:
        return self._with_columns(layout, lambda columns: work(columns, self._observed(sums, layout, columns)))

    def screen_equations(self, sums: FoldedSums, layout: Layout) -> NormalEquations:
        data = self._grid.banded(sums.mean_perturbation(self._pattern, layout.fibre.beta3[-1]))
        repeats = sums.symbols / self._pattern.count

        def equations(columns: ScreenColumns) -> NormalEquations:
            projected = columns.project(columns.as_observed(data))
            return columns.equations(projected, columns.carrier_terms(sums.carrier, repeats))

        return self._coarse.use(layout, self._build_coarse, 1, equations)

    def looks(self, fitter: Fitter, fit: ProfileFit, sums: FoldedSums, singles: Sequence[FoldedSums]) -> Looks:
        singles = [one for one in singles if one.weight / sums.weight < MAX_SINGLE_SHARE]
        residuals = [fitter.residual(fit, self._observed(one, fit.layout, fitter.columns)) for one in singles]
        return looks_at(fitter, fit, residuals, [one.weight / sums.weight for one in singles])

    def matched(self, sums: FoldedSums, fit: ProfileFit) -> Matched:
        """What repeats with the pattern is as strong in one capture as in the average, and the rest is stronger."""
        alone, repeats = sums.mean_noise(self._grid.band_edges), sums.symbols / self._pattern.count
        noise = fit.solution.noise * repeats if alone is None else fit.solution.noise + alone * (repeats - 1)
        return self._with_columns(fit.layout, lambda columns: self._matched(columns, fit, noise))

    def has_room(self, layout: Layout, fits: int) -> bool:
        return can_search(self._pattern.count, layout, self.measurement.settings.limit_gb, fits)

    def _observed(self, sums: FoldedSums, layout: Layout, columns: Columns) -> Observed:
        """The perturbation with the sent field put back, in time."""
        counts = (sums.counts / sums.counts.mean()).astype(np.float32)
        perturbation = sums.mean_perturbation(self._pattern, layout.fibre.beta3[-1])
        total = fourier.ifft(perturbation, norm="forward") + counts * columns.sent_field
        noise, repeats = sums.mean_noise(self._grid.band_edges), sums.symbols / self._pattern.count
        return Observed(
            total, counts, sums.carrier, repeats, noise=noise, foreign=columns.foreign, dgd_symbols=sums.dgd_symbols
        )

    def _build_columns(self, layout: Layout) -> Columns:
        """For the pattern's Fourier coefficients, at unit power in all."""
        launch, augmented, foreign = self.measurement.launch, self.measurement.is_augmented, None
        sent = self._pattern.spectrum(launch)[None] / np.float32(self._pattern.points * np.sqrt(len(launch.conjugate)))
        if self._has_foreign_dsp:
            foreign = ForeignDsp(LinearTerms(self._grid, sent, augmented, layout.fibre.parts))
        return Columns.build(self._grid, layout, sent, augmented, foreign)

    def _build_coarse(self, layout: Layout) -> ScreenColumns:
        """The fine G, merged into the screen's cells."""
        return self._with_columns(layout, lambda columns: ScreenColumns(columns, layout.screen_groups))

    def _with_columns(self, layout: Layout, work: Callable[[Columns], Result]) -> Result:
        """A second G is kept if there is room: the watch needs the configured cells, and the profile may not."""
        return self._fine.use(
            layout := self._cells_of_g(layout), self._build_columns, 1 + self.has_room(layout, 2), work
        )
