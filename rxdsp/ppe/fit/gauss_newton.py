"""Gauss-Newton rounds against the full nonlinear fibre, with the first-order columns standing in for its Jacobian."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

import numpy as np

from rxdsp.config.estimation import PpeSettings
from rxdsp.dsp import fourier
from rxdsp.link import Array
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.equations.normal import NormalEquations
from rxdsp.ppe.fit.field_model import (
    FieldModel,
    Observed,
    linear_model,
    nonlinear_model,
    unexplained,
    with_step_error,
)
from rxdsp.ppe.fit.joint_solve import Unknown, solve_holding, widened
from rxdsp.ppe.fit.launch import TransmitterFaults
from rxdsp.ppe.fit.misfit import Misfit, Siblings
from rxdsp.ppe.fit.solve import Solution
from rxdsp.ppe.fit.unknowns import Parts, Unknowns, first_parts
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.ties import as_usually_shared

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
    `decision_error` and `sample` are those of `Observed`. A fit `has_fixed_cells` if it is not on those asked for.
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
    decision_error: float = 0.0
    parts: Parts = ()
    misfit: Misfit | None = None
    searched_captures: int = 0
    modelled: float | None = None
    drift_correction_mw: Array | float = 0.0
    sample: Hashable = None
    has_fixed_cells: bool = False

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


def tamed_mw(fit: ProfileFit) -> Array:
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


class Fitter:
    """Fits one field, for the cells and the unknowns of these `kinds`. It `shortens_steps` if the noise asks it."""

    def __init__(
        self,
        columns: Columns,
        layout: Layout,
        observed: Observed,
        settings: PpeSettings,
        kinds: Sequence[type[Unknowns]],
        shortens_steps: bool = True,
    ) -> None:
        self.columns, self.layout, self.observed, self.settings = columns, layout, observed, settings
        self.carrier = columns.carrier_terms(observed.carrier, observed.repeats)
        self.first_parts, self._shortens_steps = first_parts(columns, layout), shortens_steps
        self.families = [kind(columns, layout, observed) for kind in kinds] if columns.augmented else []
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

    def linear(self, fit: ProfileFit) -> FieldModel:
        """The first-order field of its profile."""
        return linear_model(self.columns, self.first_parts, fit.power_mw)

    def adopted(self, fit: ProfileFit) -> ProfileFit:
        """A `fit` that may be of another sample, as a start for this one. Only its noise and its model are not."""
        if fit.sample == self.observed.sample:
            return fit
        noise = self.round(self.linear(fit), fit.solution.response).solution.noise
        solution = replace(fit.solution, noise=noise)
        return replace(fit, solution=solution, model=None, refined=False, sample=self.observed.sample)

    def unexplained(self, model: FieldModel, response: Array, other: Observed | None = None) -> Array:
        """What the `model` leaves of the field, or of an `other`, banded."""
        return np.asarray(unexplained(self.columns, other or self.observed, model, response) - model.at_scope)

    def _held(self, model: FieldModel) -> Array:
        """The value that the `model`'s field has of each of its `unknowns`."""
        held = {name: value for family in self.families for name, value in family.held(model).items()}
        return np.array([held.get(unknown.name, 0.0) for unknown in self.unknowns(model)])

    def _data(self, model: FieldModel, response: Array, residual: Array) -> Array:
        """What a first-order fibre would have given. It holds the unknowns' whole values, to which the priors apply."""
        assert model.first_order is not None
        data = residual + response.astype(np.complex64)[:, None, None] * model.first_order
        for unknown, value in zip(self.unknowns(model), self._held(model), strict=True):
            if value:
                data += (response * value).astype(np.complex64)[:, None, None] * unknown.column
        return np.asarray(data)

    def equations(self, model: FieldModel, response: Array, residual: Array) -> NormalEquations:
        """For the cells and the `unknowns`, about a `model` that leaves the banded `residual` of the field."""
        projected = self.columns.project(self._data(model, response, residual))
        equations = self.columns.equations(projected, self.carrier, response, model.power_mw)
        equations = widened(self.unknowns(model), self.columns, equations, projected)
        return replace(equations, freedom=equations.freedom / self.observed.noise_excess)

    def residual(self, fit: ProfileFit, other: Observed | None = None) -> Array:
        """What `fit` leaves of the data, or of `other` data, banded, with the linear terms projected out."""
        model, response = fit.model or self.linear(fit), fit.solution.response
        explained = self.columns.first_order(fit.power_mw).copy()
        for unknown in self.unknowns(model):
            explained += (
                np.float32(fit.faults.get(unknown.name, 0) - model.at_scope_values.get(unknown.name, 0))
                * unknown.column
            )
        explained *= response.astype(np.complex64)[:, None, None]
        return self.columns.project(
            self._data(model, response, self.unexplained(model, response, other)) - explained
        ).rest

    def guarded(self, fit: ProfileFit) -> ProfileFit:
        """`fit` with its misfit."""
        columns, residual, solution = self.columns, self.residual(fit), fit.solution
        gram, left = columns.gram, columns.correlate(residual)
        if remainder := self.observed.remainder:
            own = columns.equations(columns.project(residual), self.carrier)
            whole = remainder.joined(own, columns, (), residual, 0 * fit.power_mw, solution.response, solution.noise)
            gram, left = whole.gram, whole.cross
        siblings = Siblings.of(fit.layout, gram, solution, left, fit.band_centres)
        light = columns.first_order(fit.power_mw) * fit.solution.response.astype(np.complex64)[:, None, None]
        return replace(fit, misfit=Misfit.of_pattern(siblings, columns, residual, light, self.observed.noise))

    def round(self, model: FieldModel, response: Array) -> ProfileFit:
        """One Gauss-Newton step from `model`, behind the receiver's `response` in each band."""
        observed, unknowns, residual = self.observed, self.unknowns(model), self.unexplained(model, response)
        equations = self.equations(model, response, residual)
        priors = {unknown.name: (unknown.sigma, unknown.optional) for unknown in unknowns}
        solution, faults = solve_holding(equations, self.settings, priors)
        if remainder := observed.remainder:
            further, values = [unknown.column for unknown in unknowns], np.r_[model.power_mw, self._held(model)]
            equations = remainder.joined(equations, self.columns, further, residual, values, response, solution.noise)
            solution, faults = solve_holding(equations, self.settings, priors, solution.noise)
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
        return ProfileFit(
            self.layout,
            solution,
            centres,
            transmitter,
            correlation_profile(equations, response)[: self.layout.size],
            model,
            faults=faults,
            decision_error=observed.decision_error,
            parts=parts,
            modelled=remainder.modelled if remainder else None,
            drift_correction_mw=sum(family.correction_mw(solution, list(priors)) for family in self.families),
            sample=observed.sample,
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
        if last.sample != self.observed.sample:
            fit = self.adopted(last)
        else:
            fit = self.judged(self.round(last.model, last.solution.response)) if last.model else self.plain()
        followed = fit if fit.refined else self.refined_once(fit)
        return followed if _no_worse(followed, fit) else self.plain()

    def refreshed(self, last: ProfileFit) -> ProfileFit:
        """One round about the model of fewer captures: no split-step, and a single pass over G."""
        if last.model is None:
            return replace(self.round(self.linear(last), last.solution.response), model=None)
        slack = max(LEFT_SHARE / max(1 - last.model.coherence, 1e-3), 1) if last.refined else 1
        return self.judged(self.round(last.model, last.solution.response), slack)

    def modelled(self, fit: ProfileFit) -> FieldModel:
        """A new split-step of `fit`. The first one also probes the further unknowns."""
        model = nonlinear_model(self.columns, self.layout, tamed_mw(fit), fit.transmitter, fit.parts)
        if fit.model is not None:
            model = replace(model, probed=fit.model.probed, step_error=fit.model.step_error)
        else:
            model = replace(model, probed=tuple(one for family in self.families for one in family.probed(model)))
        for family in self.families:
            model = family.completed(model, fit.faults, fit.solution)
        if not np.isscalar(model.step_error):
            return model
        least_sigma = np.min(np.sqrt(abs(np.diag(fit.covariance))) / (abs(fit.power_mw) + 1e-30))
        return with_step_error(self.columns, self.layout, model, least_sigma if self._shortens_steps else np.inf)

    def refined_once(self, fit: ProfileFit) -> ProfileFit:
        """One round from a new split-step of `fit`."""
        return self.judged(self.round(self.modelled(fit), fit.solution.response))

    def restarted(self, fit: ProfileFit) -> ProfileFit:
        """One round from a fit whose link had other parts. The response is found first: it held what they now do."""
        model = nonlinear_model(self.columns, self.layout, tamed_mw(fit), fit.transmitter, fit.parts)
        return replace(self.round(model, self.round(model, fit.solution.response).solution.response), model=None)

    def judged(self, fit: ProfileFit, slack: float = 1.0) -> ProfileFit:
        """Refined, if the round moved the profile by less than its noise, times the `slack`."""
        assert fit.model is not None
        allowed = np.hypot(SETTLED_SIGMAS * np.sqrt(np.diag(fit.covariance)), SETTLED_SHARE * fit.power_mw)
        still = np.mean(((tamed_mw(fit) - fit.model.power_mw) / allowed) ** 2) < slack**2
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
