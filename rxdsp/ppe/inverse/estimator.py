"""From sums to a profile."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

from rxdsp.config.estimation import PpeSettings
from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.ppe.forward.grid import Grid
from rxdsp.ppe.inverse.blockwise import traffic_grid
from rxdsp.ppe.inverse.refine import FoldedFitter, ProfileFit, correlation_profile
from rxdsp.ppe.inverse.solve import Solution, solve
from rxdsp.ppe.inverse.transmitter import TransmitterFaults
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.stability import Spectrum
from rxdsp.ppe.sums import folded
from rxdsp.ppe.sums.equations import Columns, NormalEquations
from rxdsp.ppe.sums.memory import ColumnCache, needed_gb
from rxdsp.ppe.sums.sums import Sums

Result = TypeVar("Result")
PLAIN = PpeSettings()


class Estimator:
    """For the tallies of one signal on one link. Threads may share it."""

    def __init__(self, reference: Reference | None, launch: Launch, spectrum: Spectrum, settings: PpeSettings) -> None:
        self.reference, self.launch, self.spectrum, self.settings = reference, launch, spectrum, settings
        self._fine, self._coarse = ColumnCache(), ColumnCache()

    def _build_columns(self, layout: Layout) -> Columns:
        assert self.reference is not None
        sent = folded.sent_spectrum(self.reference, self.launch)
        return Columns.build(self._grid, layout, sent, self.settings.method == "augmented")

    def _build_coarse(self, layout: Layout) -> Columns:
        return self._with_columns(layout, lambda columns: columns.merged(layout.screen_groups))

    def _with_columns(self, layout: Layout, work: Callable[[Columns], Result]) -> Result:
        """A second G is kept if there is room: the watch needs the configured cells, and the profile may not."""
        assert self.reference is not None
        places = 2 if needed_gb(self.reference.count, layout, matrices=2) <= self.settings.memory_gb else 1
        return self._fine.use(layout, self._build_columns, places, work)

    @cached_property
    def _grid(self) -> Grid:
        assert self.reference is not None
        return Grid(self.reference.count, self.spectrum.baud_hz, self.spectrum.roll_off, self.spectrum.band)

    def fit(self, tally: Sums, layout: Layout, how: Callable[[FoldedFitter], ProfileFit]) -> ProfileFit:
        """For a folded tally. G is lent to `how`, which must not keep the fitter or ask for another."""
        assert self.reference is not None
        reference, beta3 = self.reference, layout.fibre.beta3[-1]

        def work(columns: Columns) -> ProfileFit:
            return how(
                FoldedFitter(columns, layout, folded.observed(tally, reference, beta3, columns.sent), self.settings)
            )

        return self._with_columns(layout, work)

    def quick(self, tally: Sums, layout: Layout) -> ProfileFit:
        """The fit that needs no split-step: first order for a folded tally, and all there is for any other."""
        if tally.folded:
            return self.fit(tally, layout, FoldedFitter.plain)
        solution = solve(statistics := tally.statistics, self.settings)
        centres = traffic_grid(layout, self.spectrum)[0].band_centres
        transmitter = TransmitterFaults.ideal(len(self.launch.conjugate)).updated(solution, centres)
        correlation = correlation_profile(statistics, solution.response)
        fit = ProfileFit(layout, solution, centres, transmitter, correlation, refined=tally.mean("refined") > 0.999)
        return replace(fit, hidden_share=tally.mean("hidden_share"))

    def best(self, tally: Sums, quick: ProfileFit) -> ProfileFit:
        return self.fit(tally, quick.layout, lambda fitter: fitter.converged(quick)) if self.refines(tally) else quick

    def refines(self, tally: Sums) -> bool:
        return tally.folded and self.settings.refine and self.settings.method != "correlation"

    def screen(self, tally: Sums, layout: Layout) -> Solution:
        """A first-order profile on a few long cells, cheap enough for every capture."""
        if not tally.folded:
            return solve(tally.statistics.merged(layout.screen_groups), PLAIN, rounds=2)
        assert self.reference is not None
        data = self._grid.banded(folded.perturbation(tally, self.reference, layout.fibre.beta3[-1]))
        repeats = tally.symbols / self.reference.count

        def statistics(columns: Columns) -> NormalEquations:
            return columns.statistics(columns.project(data), columns.carrier_terms(tally.carrier, repeats))

        return solve(self._coarse.use(layout, self._build_coarse, 1, statistics), PLAIN, rounds=2)
