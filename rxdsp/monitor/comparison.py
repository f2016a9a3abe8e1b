"""The link as it is now against a reference, to first order or refined."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rxdsp.link import Array
from rxdsp.monitor.analyser import Analyser
from rxdsp.monitor.change import Changes, Known, locate
from rxdsp.monitor.evidence import excess
from rxdsp.monitor.remarks.fibres import in_real_fibre
from rxdsp.monitor.state import Frame, State
from rxdsp.ppe.estimator import Estimator
from rxdsp.ppe.events import placing
from rxdsp.ppe.events.reading import FittedLink, read_fit
from rxdsp.ppe.fit.gauss_newton import ProfileFit
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.statistics.base import Sums

# Of `Setup.beta2_tolerance`. Within this, a sum shares the G of the average.
DRIFT_TOLERANCES = 2.0
MOST_LOCKED = 1.0


@dataclass(frozen=True)
class _Reference:
    """Its link model, from each kind of fit."""

    estimator: Estimator
    sums: Sums
    layout: Layout

    @cached_property
    def quick(self) -> FittedLink:
        return read_fit(self.estimator, self.estimator.quick(self.sums, self.layout))

    @cached_property
    def refined(self) -> FittedLink | None:
        fit = _refined(self.estimator, self.sums, self.quick.fit)
        return read_fit(self.estimator, fit) if fit else None


def _refined(estimator: Estimator, sums: Sums, quick: ProfileFit) -> ProfileFit | None:
    """None if there is nothing better than `quick`."""
    return fit if not quick.refined and (fit := estimator.converged(sums, quick)).refined else None


def _is_dulled(before: ProfileFit, now: ProfileFit) -> bool:
    """Whether the guard has seen an error in their difference, behind which a change could hide."""
    return bool(now.misfit and before.misfit and now.misfit.since(before.misfit))


def _is_noisy(fit: ProfileFit) -> bool:
    """Whether noise is known to outweigh all that the model lacks."""
    return fit.misfit is not None and fit.misfit.locked is not None and fit.misfit.locked < MOST_LOCKED


class Comparer:
    """It keeps the fits of the last reference."""

    def __init__(self, analyser: Analyser) -> None:
        self._analyser = analyser
        self._last: _Reference | None = None

    def changes(self, state: State, reference: Sums, sums: Sums, known: Known) -> Changes:
        """The error of first order drops out of the difference only while the change is small.

        Refinement costs several split-steps, so a healthy link is spared it, and so is a fit that noise limits.
        """
        frame = state.frame
        assert frame is not None
        before, estimator = self._reference(frame, reference), self._analyser.estimator(frame, sums)

        def located(then: FittedLink, now: ProfileFit) -> Changes:
            return locate(then, now, excess(state.scatters), partial(self._link_km, frame, then), known)

        rough = located(before.quick, quick := estimator.quick(sums, self._layout(frame, sums)))
        is_changed = rough.found or any(place.is_active for place in state.places)
        is_too_rough = _is_dulled(before.quick.fit, quick) or (is_changed and not _is_noisy(quick))
        if not is_too_rough or not before.refined:
            return rough
        return located(before.refined, refined) if (refined := _refined(estimator, sums, quick)) else rough

    def _reference(self, frame: Frame, sums: Sums) -> _Reference:
        layout = self._layout(frame, sums)
        if self._last is None or self._last.sums is not sums or self._last.layout != layout:
            self._last = _Reference(self._analyser.estimator(frame, sums), sums, layout)
        return self._last

    def _link_km(self, frame: Frame, reading: FittedLink, axis_km: Array) -> Array:
        """Each span is measured by its own dispersion, as it is for the profile's events."""
        cells, real = reading.fit.layout.fibre, self._analyser.setup.surveyed_fibre(frame.survey)
        if frame.survey and not np.allclose(cells.beta2, real.measured(cells.beta2[-1]).beta2):
            return in_real_fibre(cells, real, axis_km)
        return placing.link_km(reading, axis_km)

    def _layout(self, frame: Frame, sums: Sums) -> Layout:
        """Dispersion drifts with temperature. On another day's cells, every amplifier would seem to have moved."""
        drifted = abs(sums.beta2 - frame.beta2) > DRIFT_TOLERANCES * self._analyser.setup.beta2_tolerance
        return self._analyser.watched_cells(replace(frame, beta2=sums.beta2) if drifted else frame, sums)
