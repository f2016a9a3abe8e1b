"""The one estimator: every kind of sums becomes a profile by the same fit, search for parts and guard."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rxdsp.config.estimation import PpeSettings
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.field_model import Observed
from rxdsp.ppe.fit.gauss_newton import Fitter, ProfileFit
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.fit.solve import Solution, solve
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.stability import coarsened
from rxdsp.ppe.model.ties import TIED_STRENGTH, has_ties
from rxdsp.ppe.parts.filter import unplaced_filters
from rxdsp.ppe.parts.search import FINDERS, UNKNOWNS, gauged, is_better, proposed
from rxdsp.ppe.parts.tools.place import Gauged
from rxdsp.ppe.statistics.base import Sums
from rxdsp.ppe.statistics.statistic import Result, Statistic

MAX_TURNS = 10


@dataclass
class Estimator(Measurement):
    """For the sums of one `statistic`. Threads may share it."""

    statistic: Statistic[Any]

    def quick(self, sums: Sums, layout: Layout) -> ProfileFit:
        """The fit that costs least, with no link parts but those of the `layout`."""
        return self.statistic.solved(sums, layout) or self._fit(sums, layout, Fitter.plain)

    def converged(self, sums: Sums, quick: ProfileFit) -> ProfileFit:
        """The fit against the split-step, on the same cells. It is `quick` if that cannot be done."""
        if not self._can_refine(sums):
            return quick
        return self._fit(sums, quick.layout, lambda fitter: fitter.converged(fitter.adopted(quick)))

    def refined(self, sums: Sums, quick: ProfileFit) -> ProfileFit | None:
        """As `converged`, with all link parts that the data call for. None if `quick` is all that there is."""
        return self._with_parts(sums, self.converged(sums, quick)) if self._can_refine(sums) else None

    def best(self, sums: Sums, layout: Layout) -> ProfileFit:
        """The refined fit if there is one, and else the quick one."""
        return self.refined(sums, quick := self.quick(sums, layout)) or quick

    def followed(self, sums: Sums, last: ProfileFit) -> ProfileFit:
        """The fit that goes on from that of fewer captures, on its cells.

        Link parts are looked for again once the noise has halved, or the average has restarted.
        """
        if not self._can_refine(sums):
            return self.quick(sums, last.layout)
        fit = self._fit(sums, last.layout, lambda fitter: fitter.followed(last))
        if not fit.refined or last.searched_captures <= sums.captures < 4 * last.searched_captures:
            return replace(fit, searched_captures=last.searched_captures)
        return self._with_parts(sums, fit)

    def refreshed(self, sums: Sums, last: ProfileFit) -> ProfileFit:
        """As `followed`, at the least cost. What `last` knows of the link's parts and of the model's misfit stays."""
        if (last.model is None or not self.statistic.has_field(sums)) and (
            fit := self.statistic.solved(sums, last.layout)
        ):
            return fit
        fit = self._use(sums, last.layout, lambda fitter: fitter.refreshed(last), last)
        return replace(fit, misfit=last.misfit, searched_captures=last.searched_captures)

    def screen(self, sums: Sums, layout: Layout) -> Solution:
        """A profile on a few long cells, cheap enough for every capture. The `layout` is that of `watched_cells`."""
        equations = self.statistic.screen_equations(sums, layout)
        if has_ties(layout.fibre):  # Unlike a regularised inverse, a ridge leaves what is unknown a large variance.
            ridge = np.eye(equations.gram.shape[1], dtype=np.float32) * np.float32(TIED_STRENGTH)
            equations = replace(equations, gram=equations.gram * (1 + ridge))
        return solve(equations, PpeSettings(), rounds=2)

    def gauged(self, sums: Sums, fit: ProfileFit, singles: Sequence[Sums]) -> list[Gauged]:
        """The link's parts with their errors, from a refined `fit` and from the sums of some single captures."""

        def gauge(fitter: Fitter) -> list[Gauged]:
            return gauged(fitter, fit, self.statistic.looks(fitter, fit, sums, singles))

        placed = self._use(sums, fit.layout, gauge, fit) if fit.model and self._searches(fit.layout) else []
        return placed + unplaced_filters(
            fit.solution.response, fit.solution.noise, fit.band_centres, self.spectrum.baud_hz
        )

    def _can_refine(self, sums: Sums) -> bool:
        return self.refines and self.statistic.has_field(sums)

    def _searches(self, layout: Layout) -> bool:
        """Whether link parts are looked for."""
        return self.is_augmented and self.statistic.has_room(layout, 1)

    def _with_parts(self, sums: Sums, fit: ProfileFit) -> ProfileFit:
        """The fit with all link parts that the data call for. A kind that by itself makes it worse is dropped."""
        if fit.warnings:  # refinement failed, and what it leaves would be taken for parts
            return fit
        kinds, is_wary = [kind for kind in FINDERS if kind not in self.statistic.UNMODELLED], False
        for _ in range(MAX_TURNS if self._searches(fit.layout) else 0):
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

    def _tried(self, sums: Sums, start: ProfileFit) -> ProfileFit | None:
        """The fit from a `start` with new parts, on longer cells if filters call for them. None if it breaks down."""
        try:
            with np.errstate(invalid="raise", over="raise"):
                if layout := coarsened(start.layout, self.spectrum, self.settings):
                    start = replace(self.quick(sums, layout), transmitter=start.transmitter, parts=start.parts)
                return self._fit(sums, start.layout, lambda fitter: fitter.converged(fitter.restarted(start)))
        except (FloatingPointError, np.linalg.LinAlgError):
            return None

    def _fit(self, sums: Sums, layout: Layout, how: Callable[[Fitter], ProfileFit]) -> ProfileFit:
        """What `how` fits, with its misfit."""
        return self._use(sums, layout, lambda fitter: fitter.guarded(how(fitter)))

    def _use(
        self, sums: Sums, layout: Layout, how: Callable[[Fitter], Result], like: ProfileFit | None = None
    ) -> Result:
        """G is lent to `how`, which must not keep the fitter or ask for another."""

        def work(columns: Columns, observed: Observed) -> Result:
            return how(Fitter(columns, layout, observed, self.settings, UNKNOWNS))

        return self.statistic.lend(sums, layout, work, like)
