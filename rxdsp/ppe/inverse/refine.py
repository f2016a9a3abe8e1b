"""Gauss-Newton rounds against the full nonlinear fibre, with the first-order columns standing in for its Jacobian."""

from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

import numpy as np

from rxdsp.config.estimation import PpeSettings
from rxdsp.dsp import fourier
from rxdsp.link import Array
from rxdsp.ppe.inverse.drifting_pmd import drift_correction_mw
from rxdsp.ppe.inverse.field_model import (
    FieldModel,
    Observed,
    linear_model,
    linearised,
    needs_shorter_steps,
    nonlinear_model,
    step_error,
)
from rxdsp.ppe.inverse.joint_solve import Unknown, solve_with
from rxdsp.ppe.inverse.misfit import Misfit, Siblings
from rxdsp.ppe.inverse.scope_compression import with_scope_compression
from rxdsp.ppe.inverse.solve import Solution
from rxdsp.ppe.inverse.transmitter import TransmitterFaults
from rxdsp.ppe.inverse.unknowns import KINDS, Parts, first_parts
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.ties import as_usually_shared
from rxdsp.ppe.sums.columns import Columns
from rxdsp.ppe.sums.equations import NormalEquations

MAX_ROUNDS = 7
SETTLED_SIGMAS = 0.6
SETTLED_SHARE = 1e-3
WILD_SHARE = 0.3
# A round leaves an error of its move times the share of the light that is not coherent. So much of SETTLED_SIGMAS.
LEFT_SHARE = 0.3

# They depend on G alone, and each costs a pass over it.
_fixed: WeakKeyDictionary[Columns, tuple[Unknown, ...]] = WeakKeyDictionary()


@dataclass(frozen=True)
class ProfileFit:
    """`model` is where the last round started from. `faults` are the further unknowns that were fitted, by name.

    `band_centres`, in symbol rates, are where the solution's response and noise were measured.
    `transmitter` and `parts` are as the last round left them.
    `hidden_share` is the share of the perturbation that wrong decisions hid in blind mode, and that was put back.
    The cells' light was `modelled` within so many symbol rates, if not in the whole band.
    `misfit` is what the guard saw. `searched_captures` were in the sums when link parts were last looked for.
    `drift_correction_mw` is what drifting PMD took from each cell, and what was put back.
    """

    layout: Layout
    solution: Solution
    band_centres: Array
    transmitter: TransmitterFaults
    correlation: Array
    model: FieldModel | None = None
    refined: bool = False
    faults: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    hidden_share: float = 0.0
    parts: Parts = ()
    misfit: Misfit | None = None
    searched_captures: int = 0
    modelled: float | None = None
    drift_correction_mw: Array | float = 0.0

    @property
    def power_mw(self) -> Array:
        """The estimate p, one value per cell."""
        return self.solution.values[: self.layout.size]

    @property
    def misreads_link_end(self) -> bool:
        """Whether the receiver compresses, and the fit has only a rough model of that, which spoils its last cells."""
        return self.model is None and "receiver_compression" in self.faults

    @property
    def covariance(self) -> Array:
        """That of `power_mw`, in mW^2, from the noise alone."""
        return self.solution.covariance[: self.layout.size, : self.layout.size]


def _along_true_jacobian(solution: Solution, model: FieldModel) -> Solution:
    """A change of power moves the real field along G by only the coherent share, so steps and errors are larger."""
    values, cells = solution.values.copy(), len(model.power_mw)
    gain = 1 / max(model.coherence, 0.5)
    expected_mw = model.power_mw if solution.blur is None else solution.blur @ model.power_mw
    values[:cells] = expected_mw + gain * (values[:cells] - expected_mw)
    return replace(solution, values=values, covariance=solution.covariance * gain**2)


def correlation_profile(equations: NormalEquations, response: Array) -> Array:
    """The correlation method, Re[G'y], with the response's phase taken out."""
    return np.asarray((np.exp(-1j * np.angle(response)) @ equations.cross).real)


def _tamed(fit: ProfileFit) -> Array:
    """The profile to propagate through: the fit's, with modes that noise makes as large as the power held back.

    That is p - C inv(C + s^2) (p - s), for the covariance C and the mean power s. The parts of a link act on tied
    cells differently, so each of those must have about its own power.
    """
    power_mw, mean_mw = fit.power_mw, abs(float(np.mean(fit.power_mw)))
    if fit.solution.blur is not None:
        power_mw = as_usually_shared(fit.layout, power_mw, fit.solution.blur)
    if np.max(np.diag(fit.covariance)) < (WILD_SHARE * mean_mw) ** 2:
        return power_mw
    prior = mean_mw**2 * np.eye(len(power_mw))
    return np.asarray(power_mw - fit.covariance @ np.linalg.solve(fit.covariance + prior, power_mw - mean_mw))


def _no_worse(fit: ProfileFit, other: ProfileFit) -> bool:
    """Whether the noise left by `fit` is within 2 % of the other's, or below it, in the geometric mean over bands."""
    return bool(np.mean(np.log(fit.solution.noise / other.solution.noise)) < 0.02)


class FoldedFitter:
    """Fits one set of observations."""

    def __init__(self, columns: Columns, layout: Layout, observed: Observed, settings: PpeSettings) -> None:
        self.columns, self.layout, self.observed, self.settings = columns, layout, observed, settings
        self.carrier = columns.carrier_terms(observed.carrier, observed.repeats)
        self.first_parts = first_parts(columns, layout)
        self.families = [kind(columns, layout, observed) for kind in KINDS] if columns.augmented else []
        if (fixed := _fixed.get(columns)) is None:
            fixed = _fixed[columns] = tuple(unknown for family in self.families for unknown in family.fixed())
        self.fixed = fixed

    def unknowns(self, model: FieldModel) -> list[Unknown]:
        """All beside the cells. One that the `model` has probed replaces a fixed one of its name."""
        probed = {unknown.name for unknown in model.probed}
        return [*model.probed, *(unknown for unknown in self.fixed if unknown.name not in probed)]

    def plain(self) -> ProfileFit:
        """First order. Further rounds only undo uneven coverage of the pattern, and carrier recovery."""
        fit = self.round(linear_model(self.columns, self.first_parts), np.ones(len(self.columns.gram)))
        for _ in range(1 if self.observed.repeats > 2 else 2):
            fit = self.round(linear_model(self.columns, self.first_parts, fit.power_mw), fit.solution.response)
        return replace(fit, model=None)

    def _data(self, model: FieldModel, response: Array, other: Observed | None = None) -> Array:
        """The banded data of a round. They hold the unknowns' whole values, to which the priors apply."""
        data = linearised(self.columns, other or self.observed, model, response)
        data -= model.at_scope
        held = {name: value for family in self.families for name, value in family.held(model).items()}
        for unknown in self.unknowns(model):
            if value := held.get(unknown.name):
                data += (response * value).astype(np.complex64)[:, None, None] * unknown.column
        return data

    def residual(self, fit: ProfileFit, other: Observed | None = None) -> Array:
        """What `fit` leaves of the data, or of `other` data, banded, with the linear terms projected out."""
        model, response = fit.model or linear_model(self.columns, self.first_parts, fit.power_mw), fit.solution.response
        explained = self.columns.first_order(fit.power_mw).copy()
        for unknown in self.unknowns(model):
            explained += (
                np.float32(fit.faults.get(unknown.name, 0) - model.at_scope_values.get(unknown.name, 0))
                * unknown.column
            )
        explained *= response.astype(np.complex64)[:, None, None]
        return self.columns.project(self._data(model, response, other) - explained).rest

    def guarded(self, fit: ProfileFit) -> ProfileFit:
        """`fit` with its misfit."""
        columns, residual = self.columns, self.residual(fit)
        siblings = Siblings.of(fit.layout, columns.gram, fit.solution, columns.correlate(residual), fit.band_centres)
        light = columns.first_order(fit.power_mw) * fit.solution.response.astype(np.complex64)[:, None, None]
        return replace(fit, misfit=Misfit.of_pattern(siblings, columns, residual, light, self.observed.noise))

    def round(self, model: FieldModel, response: Array) -> ProfileFit:
        """One Gauss-Newton step from `model`, behind the receiver's `response` in each band."""
        projected = self.columns.project(self._data(model, response))
        equations = self.columns.equations(projected, self.carrier, response, model.power_mw)
        correlation = correlation_profile(equations, response)
        solution, faults = solve_with(self.unknowns(model), self.columns, equations, projected, self.settings)
        faults |= {name: value + faults[name] for name, value in model.at_scope_values.items()}
        solution, parts, centres = _along_true_jacobian(solution, model), model.parts, self.columns.grid.band_centres
        for family in self.families:
            parts = family.moved(parts, faults)
        transmitter = model.transmitter.updated(solution, centres)
        transmitter = replace(
            transmitter,
            compression=faults.get("transmitter_compression", 0.0),
            leak=self._leak(model, solution.response),
        )
        fit = ProfileFit(self.layout, solution, centres, transmitter, correlation, model, faults=faults, parts=parts)
        return replace(
            fit, drift_correction_mw=drift_correction_mw(solution, [one.name for one in self.unknowns(model)])
        )

    def _leak(self, model: FieldModel, response: Array) -> Array | float:
        """The model's leak of the carrier, with what the data show beyond it. No band holds that frequency."""
        if not self.columns.augmented:
            return 0.0
        expected = fourier.ifft(model.spectrum[0], norm="forward") @ self.observed.counts / len(self.observed.counts)
        left = np.mean(self.observed.total[0], axis=1) / response[len(response) // 2] - expected
        return np.asarray(model.transmitter.leak + left, np.complex64)

    def followed(self, last: ProfileFit) -> ProfileFit:
        """Refinement that goes on from the fit of fewer captures, by at most one split-step."""
        fit = self.judged(self.round(last.model, last.solution.response)) if last.model else self.plain()
        followed = fit if fit.refined else self.refined_once(fit)
        return followed if _no_worse(followed, fit) else self.plain()

    def refreshed(self, last: ProfileFit) -> ProfileFit:
        """One round about the model of fewer captures: no split-step, and a single pass over G."""
        if last.model is None:
            model = linear_model(self.columns, self.first_parts, last.power_mw)
            return replace(self.round(model, last.solution.response), model=None)
        slack = max(LEFT_SHARE / max(1 - last.model.coherence, 1e-3), 1) if last.refined else 1
        return self.judged(self.round(last.model, last.solution.response), slack)

    def refined_once(self, fit: ProfileFit) -> ProfileFit:
        """One round from a new split-step of `fit`. The first such round also probes the further unknowns."""
        model = nonlinear_model(self.columns, self.layout, _tamed(fit), fit.transmitter, fit.parts)
        if fit.model is not None:
            model = replace(model, probed=fit.model.probed, step_error=fit.model.step_error)
        else:
            model = replace(model, probed=tuple(one for family in self.families for one in family.probed(model)))
        if "receiver_compression" in fit.faults:
            data = linearised(self.columns, self.observed, model, fit.solution.response)
            model = with_scope_compression(self.columns, self.layout, model, data, fit.solution)
        least_sigma = np.min(np.sqrt(abs(np.diag(fit.covariance))) / (abs(fit.power_mw) + 1e-30))
        if np.isscalar(model.step_error) and needs_shorter_steps(model, least_sigma):
            model = replace(model, step_error=step_error(self.columns, self.layout, model))
        return self.judged(self.round(model, fit.solution.response))

    def restarted(self, fit: ProfileFit) -> ProfileFit:
        """One round from a fit whose link had other parts. The response is found first: it held what they now do."""
        model = nonlinear_model(self.columns, self.layout, _tamed(fit), fit.transmitter, fit.parts)
        return replace(self.round(model, self.round(model, fit.solution.response).solution.response), model=None)

    def judged(self, fit: ProfileFit, slack: float = 1.0) -> ProfileFit:
        """Refined, if the round moved the profile by less than its noise, times the `slack`."""
        assert fit.model is not None
        allowed = np.hypot(SETTLED_SIGMAS * np.sqrt(np.diag(fit.covariance)), SETTLED_SHARE * fit.power_mw)
        still = np.mean(((_tamed(fit) - fit.model.power_mw) / allowed) ** 2) < slack**2
        settled = all(family.is_settled(fit.model.parts, fit.parts) for family in self.families)
        return replace(fit, refined=bool(still and settled))

    def converged(self, plain: ProfileFit) -> ProfileFit:
        """The refined fit; or the plain one, with a warning, if the rounds do not settle on a better one."""
        fit = plain
        for _ in range(MAX_ROUNDS):
            fit = self.refined_once(fit)
            if not _no_worse(fit, plain):
                break
            if fit.refined:
                return fit
        warning = (
            "Nonlinear refinement did not converge, so this is the first-order profile, with error bars that are wider "
            "for it. Lower the launch power, or check the spans."
        )
        return replace(plain, warnings=[warning])
