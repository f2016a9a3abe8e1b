"""Streamed sums before the fit: their sample is the field, and their normal equations are its remainder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rxdsp.config.estimation import MIN_SAMPLE_SYMBOLS
from rxdsp.link import Array
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.equations.normal import NormalEquations
from rxdsp.ppe.fit.field_model import Observed, linear_model, nonlinear_model, unexplained, with_step_error
from rxdsp.ppe.fit.gauss_newton import Fitter, ProfileFit, tamed_mw
from rxdsp.ppe.fit.launch import TransmitterFaults
from rxdsp.ppe.fit.matched import Matched
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.fit.misfit import Misfit, Siblings
from rxdsp.ppe.fit.remainder import PlainBasis, Remainder
from rxdsp.ppe.model.axis import relabelled
from rxdsp.ppe.model.layout import Layout, merging_matrix
from rxdsp.ppe.model.propagation.traffic import traffic_grid
from rxdsp.ppe.observation import Reception
from rxdsp.ppe.parts.echo import Echo
from rxdsp.ppe.parts.scope import cubic_column
from rxdsp.ppe.parts.tools.looks import Looks
from rxdsp.ppe.parts.transmitter import compression_column
from rxdsp.ppe.statistics.memory import ColumnCache, can_search, sample_symbols, streamed_gb
from rxdsp.ppe.statistics.period import Period
from rxdsp.ppe.statistics.plain_fit import held_values, plain_fit
from rxdsp.ppe.statistics.sample import Sample
from rxdsp.ppe.statistics.statistic import Result, Statistic
from rxdsp.ppe.statistics.streamed import FURTHER, StreamedSums, StreamedTerms
from rxdsp.ppe.statistics.stretch_looks import StretchLooks

STRAY_SIGMAS = 3.0
# The share of the Kerr light that PMD takes from a plain link's cells, per squared symbol of DGD, and at most.
STRAY_PER_DGD2, MOST_STRAY = 0.1, 0.2
# A sample that is this much too long for the memory on other cells is cut.
SPARE_MEMORY = 1.25
# The columns of the sums that do not depend on a model.
CUBICS = ("transmitter_compression", "receiver_compression")


@dataclass
class _SampleBasis:
    """A sample as a `period`, with the plain link's `basis` on it.

    `anchor` is the last plain fit that went through the split-step, with its sums and the residual that it left.
    """

    period: Period
    basis: PlainBasis
    anchor: tuple[StreamedSums, ProfileFit, Array] | None = None


class StreamedStatistic(Statistic[StreamedSums]):
    """`summed_cells` gives the cells that the sums were made for, from the link's dispersion in ps^2.

    If those `are_axis`, they had equal shares of it, since the fibre was not yet known.
    """

    # Each stretch has an echo with a phase of its own, which `looks` show. The converters' rounding is fresh noise.
    UNMODELLED = Echo, TransmitterFaults

    def __init__(
        self,
        measurement: Measurement,
        reception: Reception,
        is_decided: bool,
        summed_cells: Callable[[float], Layout],
        are_axis: bool,
    ) -> None:
        super().__init__(measurement)
        self._reception, self._is_decided = reception, is_decided
        self._summed_cells, self._are_axis = summed_cells, are_axis
        self._plain = ColumnCache[tuple[Sample, Layout], _SampleBasis]()
        self._other = ColumnCache[tuple[Sample, Layout], Columns]()

    def _own(self, layout: Layout) -> Layout:
        """The summed cells, for a link with the dispersion of `layout`. Rounding must not make them another link's."""
        return self._summed_cells(round(layout.fibre.beta2[-1] + layout.fibre.trailing_beta2, 6))

    def _merging(self, layout: Layout) -> Array | None:
        """The `merging_matrix` from the summed cells, for a `layout` with no parts and the usual slopes."""
        is_plain = not layout.fibre.parts and layout == layout.sloped()
        return merging_matrix(self._own(layout), layout) if is_plain else None

    def has_field(self, sums: StreamedSums) -> bool:
        return bool(sums.sample)

    def has_room(self, layout: Layout, fits: int) -> bool:
        """A sample is as long as leaves room for one."""
        symbols = sample_symbols(layout, settings := self.measurement.settings)
        return fits == 1 or can_search(symbols, layout, settings.limit_gb - streamed_gb(layout), 2 * fits)

    def watched_cells(self, layout: Layout) -> Layout:
        own = self._own(layout)
        return relabelled(own, layout.fibre) if self._are_axis else own

    def iq_faults(self, fitted: dict[str, Any], measured: dict[str, Any]) -> dict[str, Any]:
        """The receiver has put what it measured into the sent field."""
        return fitted | measured

    def screen_equations(self, sums: StreamedSums, layout: Layout) -> NormalEquations:
        """Noise that repeats does not widen a screen: it drops out of the difference between two."""
        merging = self._merging(layout)
        assert merging is not None
        return sums.for_solving().equations.merged(np.pad(merging @ layout.screen_groups, ((0, len(FURTHER)), (0, 0))))

    def solved(self, sums: StreamedSums, layout: Layout) -> ProfileFit | None:
        """For cells that are the summed ones, or merge them."""
        if (merging := self._merging(layout)) is not None:
            return self._plain_fit(sums, layout, merging)
        if sums.sample:
            return None
        fit = self.solved(sums, self.watched_cells(layout))
        return fit and replace(fit, has_fixed_cells=True)

    def _equations(self, sums: StreamedSums, merging: Array | None = None) -> tuple[StreamedTerms, NormalEquations]:
        """With the degrees of freedom that noise which repeats leaves."""
        terms = sums.for_solving() if merging is None else sums.for_solving().merged(merging)
        return terms, replace(terms.equations, freedom=terms.equations.freedom / terms.nulls.excess(sums.fading_gain))

    def _plain_fit(self, sums: StreamedSums, layout: Layout, merging: Array | None = None) -> ProfileFit:
        (terms, equations), grid = self._equations(sums, merging), traffic_grid(layout, self.measurement.spectrum)[0]
        if merging is None or len(merging) == layout.size:
            layout = layout.sloped(float(sums.slope[0]) / sums.weight)
        fit = plain_fit(equations, layout, grid, self.measurement.settings)
        left = equations.cross - fit.solution.response[:, None] * (equations.gram @ fit.solution.values)
        siblings = Siblings.of(layout, equations.gram, fit.solution, left, grid.band_centres)
        stray, sigma = terms.stray[0] / sums.weight, np.sqrt(terms.stray[1]) / sums.weight
        # PMD and PDL are looked for only in the sample. Until then, what the receiver undid says how much they can do.
        unseen = STRAY_PER_DGD2 * sums.dgd_symbols**2 + sums.totals.tilt_squared / sums.weight if sums.sample else 0.0
        misfit = Misfit(siblings, stray=float(max(stray * (stray > STRAY_SIGMAS * sigma), min(unseen, MOST_STRAY))))
        is_modelled = equations.gram[:, 0, 0] != 0
        return replace(
            fit,
            refined=sums.totals.refined / sums.weight > 0.999,
            decision_error=sums.totals.decision_error / sums.weight,
            misfit=misfit,
            modelled=None if is_modelled.all() else float(grid.band_edges[1:][is_modelled].max()),
        )

    def lend(
        self,
        sums: StreamedSums,
        layout: Layout,
        work: Callable[[Columns, Observed], Result],
        like: ProfileFit | None = None,
    ) -> Result:
        own = self._own(layout)

        def with_columns(kept: _SampleBasis, columns: Columns) -> Result:
            observed = kept.period.observed(columns, sums.carrier, self._is_decided)
            excess = sums.terms.nulls.excess(sums.fading_gain)
            observed = replace(
                observed,
                dgd_symbols=sums.dgd_symbols,
                remainder=self._remainder(sums, own, kept, is_quick=like is not None),
                noise_excess=1 + (excess - 1) * min(sample.symbols / sums.symbols, 1),
                decision_error=sums.totals.decision_error / sums.weight,
                sample=sample,
            )
            return work(columns, observed)

        sample = like.sample if like and isinstance(like.sample, Sample) else self._fitting(sums.sample, layout)
        return self._with_columns(sample, layout, with_columns)

    def _fitting(self, sample: Sample, layout: Layout) -> Sample:
        """Within the memory, on finer cells than it was kept for."""
        most = max(sample_symbols(layout, self.measurement.settings), MIN_SAMPLE_SYMBOLS)
        return sample.within(most) if sample.symbols > SPARE_MEMORY * most else sample

    def _with_columns(self, sample: Sample, layout: Layout, work: Callable[[_SampleBasis, Columns], Result]) -> Result:
        own, layout, places = self._own(layout), self._cells_of_g(layout), 1 + self.has_room(layout, 2)

        def with_basis(kept: _SampleBasis) -> Result:
            merging = self._merging(layout)
            if merging is not None and layout.size == own.size and np.allclose(merging, np.eye(own.size)):
                return work(kept, kept.basis.columns)

            def build(_: object) -> Columns:
                return kept.period.columns(layout, self.measurement.is_augmented)

            return self._other.use((sample, layout), build, places, lambda columns: work(kept, columns))

        return self._plain.use((sample, own), lambda key: self._build_basis(*key), places, with_basis)

    def _build_basis(self, sample: Sample, own: Layout) -> _SampleBasis:
        block, guard = traffic_grid(own, self.measurement.spectrum)
        period = Period(sample.traffic(), guard, block, self._reception)
        columns = period.columns(own, self.measurement.is_augmented)
        cubics = (compression_column(columns), cubic_column(columns, own)) if columns.augmented else ()
        return _SampleBasis(period, PlainBasis(columns, list(map(columns.as_observed, cubics))))

    def _remainder(self, sums: StreamedSums, own: Layout, kept: _SampleBasis, is_quick: bool) -> Remainder:
        """The sums as they differ from the plain fit. If it `is_quick`, the plain fit of earlier sums will do."""
        plain, anchor = kept.basis.columns, kept.anchor
        fit = anchor[1] if anchor and anchor[0] is sums else self._plain_fit(sums, own)
        if anchor is None or not (is_quick or anchor[0] is sums):
            observed = kept.period.observed(plain, sums.carrier, self._is_decided)
            if fit.refined:
                model = nonlinear_model(plain, fit.layout, tamed_mw(fit), fit.transmitter, fit.parts)
                model = with_step_error(plain, fit.layout, model)
            else:
                model = linear_model(plain, fit.parts, tamed_mw(fit))
            residual = unexplained(plain, observed, model, fit.solution.response)
            anchor = kept.anchor = sums, replace(fit, model=model), residual
        (_, then, residual), equations, cells = anchor, self._equations(sums)[1], own.size
        assert then.model is not None
        response, values = then.solution.response, held_values(then, then.model.power_mw, then.model.transmitter)
        left = (equations.cross - response[:, None] * (equations.gram @ values)) * np.exp(-1j * np.angle(response))[
            :, None
        ]
        summed = [*range(cells), *(cells + FURTHER.index(name) for name in CUBICS if plain.augmented)]
        samples = np.maximum(
            np.einsum("bii->b", equations.gram[:, :cells, :cells]) / np.einsum("bii->b", plain.gram), 1e-30
        )
        left = kept.basis.whitened((left[:, summed].real / samples[:, None] * (samples > 1e-30)[:, None])[..., None])
        return Remainder(kept.basis, response, residual, left[..., 0], fit.solution.noise / samples, fit.modelled)

    def looks(self, fitter: Fitter, fit: ProfileFit, sums: StreamedSums, singles: Sequence[StreamedSums]) -> Looks:
        sample = fitter.observed.sample
        assert isinstance(sample, Sample)
        return StretchLooks.of(fitter, fit, [stretch.symbols for stretch in sample.stretches])

    def matched(self, sums: StreamedSums, fit: ProfileFit) -> Matched:
        """Undoing wrong decisions has magnified the noise."""
        own_noise = 1 - sums.totals.added_noise / sums.weight
        if fit.sample is not None:

            def work(columns: Columns, observed: Observed) -> Matched:
                noise = fit.solution.noise * (own_noise * observed.repeats / observed.noise_excess)
                return self._matched(columns, fit, noise)

            return self.lend(sums, fit.layout, work, fit)
        terms = self._equations(sums, merging_matrix(self._own(fit.layout), fit.layout))[0]
        if weight := terms.linear_noise[1]:
            return Matched(terms.distortion / weight, float(own_noise * terms.linear_noise[0] / weight))
        equations, cells = terms.equations, fit.layout.size  # Sums of a scope's captures from before version 4.
        (grid, guard), signal = traffic_grid(fit.layout, self.measurement.spectrum), equations.direct.weight.sum(axis=1)
        noise = fit.solution.noise * sums.terms.equations.freedom / (abs(fit.solution.response) ** 2 + 1e-9)
        return Matched.of(
            grid, equations.gram[:, :cells, :cells], signal, noise * own_noise * (1 - 2 * guard / grid.symbols)
        )
