"""The estimator of each kind of sums."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from rxdsp.dsp import fourier
from rxdsp.ppe.forward.grid import Grid
from rxdsp.ppe.forward.traffic import traffic_grid
from rxdsp.ppe.gauges.echoes import gauge_echoes
from rxdsp.ppe.gauges.filters import gauge_filters
from rxdsp.ppe.gauges.looks import Looks
from rxdsp.ppe.gauges.pdl import gauge_pdl
from rxdsp.ppe.gauges.place import Gauged
from rxdsp.ppe.inverse.block_faults import PRIORS
from rxdsp.ppe.inverse.estimator import Estimator
from rxdsp.ppe.inverse.field_model import FieldModel, Observed
from rxdsp.ppe.inverse.joint_solve import solve_holding
from rxdsp.ppe.inverse.matched import Matched, higher_orders
from rxdsp.ppe.inverse.misfit import Misfit, Siblings
from rxdsp.ppe.inverse.part_search import FINDERS, MAX_TURNS, is_better, proposed, residual_of
from rxdsp.ppe.inverse.refine import FoldedFitter, ProfileFit, correlation_profile
from rxdsp.ppe.inverse.transmitter import TransmitterFaults
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.stability import coarsened
from rxdsp.ppe.sums.base import Sums
from rxdsp.ppe.sums.blocks import FURTHER, BlockSums, BlockTerms
from rxdsp.ppe.sums.columns import Columns
from rxdsp.ppe.sums.equations import NormalEquations
from rxdsp.ppe.sums.folded import FoldedSums
from rxdsp.ppe.sums.foreign_dsp import ForeignDsp
from rxdsp.ppe.sums.linear_terms import LinearTerms
from rxdsp.ppe.sums.memory import ColumnCache, can_search
from rxdsp.ppe.sums.screen import ScreenColumns

Result = TypeVar("Result")
STRAY_SIGMAS = 3.0
# A capture that is more of the average than this cannot differ from it.
MAX_SINGLE_SHARE = 0.9
# Within one cell, between the link and a G that still serves to refine it.
MAX_OTHER_FALL_DB = 1.0


class FoldedEstimator(Estimator[FoldedSums]):
    """G depends only on the pattern, so it is built once for each set of cells."""

    TAKES_ANY_CELLS = FITS_IQ_FAULTS = True
    SINGLE_CAPTURES = 12

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert self.reference is not None
        self._pattern, spectrum = self.reference, self.spectrum
        self._grid = Grid(self._pattern.count, spectrum.baud_hz, spectrum.roll_off, spectrum.band)
        self._fine, self._coarse = ColumnCache[Columns](), ColumnCache[ScreenColumns]()
        self._last_orders: tuple[weakref.ref[FieldModel], float] | None = None

    def screen_equations(self, sums: FoldedSums, layout: Layout) -> NormalEquations:
        data = self._grid.banded(sums.mean_perturbation(self._pattern, layout.fibre.beta3[-1]))
        repeats = sums.symbols / self._pattern.count

        def equations(columns: ScreenColumns) -> NormalEquations:
            return columns.equations(
                columns.project(columns.as_observed(data)), columns.carrier_terms(sums.carrier, repeats)
            )

        return self._coarse.use(layout, self._build_coarse, 1, equations)

    def quick(self, sums: FoldedSums, layout: Layout) -> ProfileFit:
        return self._fit(sums, layout, FoldedFitter.plain)

    def refined(self, sums: FoldedSums, quick: ProfileFit) -> ProfileFit | None:
        return self._with_parts(sums, self.converged(sums, quick)) if self._refines else None

    def converged(self, sums: FoldedSums, quick: ProfileFit) -> ProfileFit:
        return self._fit(sums, quick.layout, lambda fitter: fitter.converged(quick)) if self._refines else quick

    def followed(self, sums: FoldedSums, last: ProfileFit) -> ProfileFit:
        """Link parts are looked for again once the noise has halved, or the average has restarted."""
        if not self._refines:
            return self.quick(sums, last.layout)
        fit = self._fit(sums, last.layout, lambda fitter: fitter.followed(last))
        if not fit.refined or last.searched_captures <= sums.captures < 4 * last.searched_captures:
            return replace(fit, searched_captures=last.searched_captures)
        return self._with_parts(sums, fit)

    def refreshed(self, sums: FoldedSums, last: ProfileFit) -> ProfileFit:
        fit = self._use(sums, last.layout, lambda fitter: fitter.refreshed(last))
        return replace(fit, misfit=last.misfit, searched_captures=last.searched_captures)

    def has_room_for_two(self, layout: Layout) -> bool:
        return can_search(self._pattern.count, layout, self.settings.limit_gb, matrices=2)

    def _searches(self, layout: Layout) -> bool:
        """Whether link parts are looked for."""
        return self.settings.method == "augmented" and can_search(self._pattern.count, layout, self.settings.limit_gb)

    def matched(self, sums: FoldedSums, fit: ProfileFit) -> Matched:
        """What repeats with the pattern is as strong in one capture as in the average, and the rest is stronger."""
        alone, repeats = sums.mean_noise(self._grid.band_edges), sums.symbols / self._pattern.count
        noise = fit.solution.noise * repeats if alone is None else fit.solution.noise + alone * (repeats - 1)

        def work(columns: Columns) -> Matched:
            found = Matched.of_columns(columns, noise, fit.solution.response)
            return replace(found, higher_orders=self._higher_orders(columns, fit.model)) if fit.model else found

        return self._with_columns(fit.layout, work)

    def _higher_orders(self, columns: Columns, model: FieldModel) -> float:
        """Many fresh profiles share one model."""
        if (last := self._last_orders) is None or last[0]() is not model:
            self._last_orders = last = weakref.ref(model), higher_orders(columns, model)
        return last[1]

    def gauged(self, sums: FoldedSums, fit: ProfileFit, singles: Sequence[FoldedSums]) -> list[Gauged]:
        if fit.model is None or not self._searches(fit.layout):
            return []
        coherence = max(fit.model.coherence, 0.5)
        singles = [one for one in singles if one.weight < MAX_SINGLE_SHARE * sums.weight]

        def gauge(fitter: FoldedFitter) -> list[Gauged]:
            residual, response = residual_of(fitter, fit), (fit.solution.response + 1e-9).astype(np.complex64)
            rests = (fitter.residual(fit, self._observed(one, fit.layout, fitter.columns)) for one in singles)
            deviations = [residual.beyond_cells(rest / response[:, None, None] - residual.rest) for rest in rests]
            looks = Looks(residual, deviations, np.array([one.weight for one in singles]) / sums.weight, coherence)
            echoes, looks = gauge_echoes(looks, sums.carrier.walk)
            return [*gauge_filters(residual), *echoes, *gauge_pdl(looks)]

        return self._use(sums, fit.layout, gauge) + super().gauged(sums, fit, singles)

    def _with_parts(self, sums: FoldedSums, fit: ProfileFit) -> ProfileFit:
        """The fit with all link parts that the data call for. A kind that by itself makes it worse is dropped."""
        if fit.warnings:  # refinement failed, and what it leaves would be taken for parts
            return fit
        if not self._searches(fit.layout):
            return replace(fit, searched_captures=sums.captures)
        kinds, is_wary = list(FINDERS), False
        for _ in range(MAX_TURNS):
            start, taken = self._use(sums, fit.layout, partial(proposed, fit=fit, kinds=kinds, is_wary=is_wary))
            if not taken:
                break
            if (trial := self._tried(sums, start)) and is_better(trial, fit):
                fit, is_wary = trial, False
            elif is_wary:
                kinds, is_wary = [kind for kind in kinds if kind not in taken], False
            else:
                is_wary = True
        return replace(fit, searched_captures=sums.captures)

    def _tried(self, sums: FoldedSums, start: ProfileFit) -> ProfileFit | None:
        """The fit from a `start` with new parts, on longer cells if filters call for them. None if it breaks down."""
        try:
            with np.errstate(invalid="raise", over="raise"):
                if layout := coarsened(start.layout, self.spectrum, self.settings):
                    start = replace(self.quick(sums, layout), transmitter=start.transmitter, parts=start.parts)
                return self._fit(sums, start.layout, lambda fitter: fitter.converged(fitter.restarted(start)))
        except (FloatingPointError, np.linalg.LinAlgError):
            return None

    @property
    def _refines(self) -> bool:
        return self.settings.refine and self.settings.method != "correlation"

    def _fit(self, sums: FoldedSums, layout: Layout, how: Callable[[FoldedFitter], ProfileFit]) -> ProfileFit:
        """What `how` fits, with its misfit."""
        return self._use(sums, layout, lambda fitter: fitter.guarded(how(fitter)))

    def _use(self, sums: FoldedSums, layout: Layout, how: Callable[[FoldedFitter], Result]) -> Result:
        """G is lent to `how`, which must not keep the fitter or ask for another."""

        def work(columns: Columns) -> Result:
            return how(FoldedFitter(columns, layout, self._observed(sums, layout, columns), self.settings))

        return self._with_columns(layout, work)

    def _observed(self, sums: FoldedSums, layout: Layout, columns: Columns) -> Observed:
        """The perturbation with the sent field put back, in time."""
        counts = (sums.counts / sums.counts.mean()).astype(np.float32)
        perturbation = sums.mean_perturbation(self._pattern, layout.fibre.beta3[-1])
        total = fourier.ifft(perturbation, norm="forward") + counts * columns.sent_field
        noise = sums.mean_noise(self._grid.band_edges)
        repeats = sums.symbols / self._pattern.count
        return Observed(
            total, counts, sums.carrier, repeats, noise=noise, foreign=columns.foreign, dgd_symbols=sums.dgd_symbols
        )

    def _build_columns(self, layout: Layout) -> Columns:
        """For the pattern's Fourier coefficients, at unit power in all."""
        scale = np.float32(self._pattern.points * np.sqrt(len(self.launch.conjugate)))
        sent = self._pattern.spectrum(self.launch)[None] / scale
        augmented, foreign = self.settings.method == "augmented", None
        if self.has_foreign_dsp:
            foreign = ForeignDsp(LinearTerms(self._grid, sent, augmented, layout.fibre.parts))
        return Columns.build(self._grid, layout, sent, augmented, foreign)

    def _build_coarse(self, layout: Layout) -> ScreenColumns:
        """The fine G, merged into the screen's cells."""
        return self._with_columns(layout, lambda columns: ScreenColumns(columns, layout.screen_groups))

    def _with_columns(self, layout: Layout, work: Callable[[Columns], Result]) -> Result:
        """A second G is kept if there is room: the watch needs the configured cells, and the profile may not.

        The split-step has each cell's own slope, and refinement converges on that. So G keeps the usual one, if near.
        """
        usual = layout.sloped()
        if self._refines and np.max(abs(usual.slopes - layout.slopes) * np.diff(layout.edges_km)) < MAX_OTHER_FALL_DB:
            layout = usual
        return self._fine.use(layout, self._build_columns, 1 + self.has_room_for_two(layout), work)


class BlockEstimator(Estimator[BlockSums]):
    """Each capture was refined as it was summed (blockwise.py), so only the solve is left."""

    TAKES_ANY_CELLS = FITS_IQ_FAULTS = False

    def _terms(self, sums: BlockSums, layout: Layout) -> BlockTerms:
        if self.summed_per_mw is None:
            return sums.for_solving()
        return sums.for_solving().merged(np.diag(layout.phase_per_mw(1) / self.summed_per_mw))

    def screen_equations(self, sums: BlockSums, layout: Layout) -> NormalEquations:
        """Noise that repeats does not widen a screen: it drops out of the difference between two."""
        return self._terms(sums, layout).equations.merged(np.pad(layout.screen_groups, ((0, len(FURTHER)), (0, 0))))

    def matched(self, sums: BlockSums, fit: ProfileFit) -> Matched:
        """The blocks' guards are left out of the data, and the rest counts that much more."""
        terms, own_noise = self._terms(sums, fit.layout), 1 - sums.totals.added_noise / sums.weight
        if weight := terms.linear_noise[1]:
            return Matched(terms.distortion / weight, float(own_noise * terms.linear_noise[0] / weight))
        equations, cells = terms.equations, fit.layout.size
        (grid, guard), signal = traffic_grid(fit.layout, self.spectrum), equations.direct.weight.sum(axis=1)
        noise = fit.solution.noise * sums.terms.equations.freedom / (abs(fit.solution.response) ** 2 + 1e-9)
        noise *= own_noise * (1 - 2 * guard / grid.symbols)
        return Matched.of(grid, equations.gram[:, :cells, :cells], signal, noise)

    def quick(self, sums: BlockSums, layout: Layout) -> ProfileFit:
        terms, layout = self._terms(sums, layout), layout.sloped(float(sums.slope[0]) / sums.weight)
        equations = replace(terms.equations, freedom=terms.equations.freedom / terms.nulls.excess(sums.fading_gain))
        solution, faults = solve_holding(equations, self.settings, PRIORS)
        grid, is_modelled = traffic_grid(layout, self.spectrum)[0], equations.gram[:, 0, 0] != 0
        centres, modelled = grid.band_centres, float(grid.band_edges[1:][is_modelled].max())
        unexplained = equations.cross - solution.response[:, None] * (equations.gram @ solution.values)
        stray, sigma = terms.stray[0] / sums.weight, np.sqrt(terms.stray[1]) / sums.weight
        siblings = Siblings.of(layout, equations.gram, solution, unexplained, centres)
        return ProfileFit(
            layout,
            solution,
            centres,
            TransmitterFaults.ideal(len(self.launch.conjugate)).updated(solution, centres),
            correlation_profile(equations, solution.response)[: layout.size],
            refined=sums.totals.refined / sums.weight > 0.999,
            faults={
                name: faults[name]
                for k, name in enumerate(FURTHER, layout.size)
                if name in faults and equations.gram[:, k, k].any()
            },
            hidden_share=sums.totals.hidden_share / sums.weight,
            misfit=Misfit(siblings, stray=float(stray) if stray > STRAY_SIGMAS * sigma else 0.0),
            modelled=None if is_modelled.all() else modelled,
        )


ESTIMATORS: dict[type[Sums], type[Estimator[Any]]] = {FoldedSums: FoldedEstimator, BlockSums: BlockEstimator}
