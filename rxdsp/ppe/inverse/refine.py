"""Gauss-Newton rounds against the full nonlinear fibre, with the first-order columns standing in for its Jacobian."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import fft

from rxdsp.config.estimation import PpeSettings
from rxdsp.dsp.recovery.phase import smoother_response
from rxdsp.link import Array
from rxdsp.modulation import fft_bins
from rxdsp.ppe.forward.periodic import PeriodicFibre
from rxdsp.ppe.inverse.nuisance import Nuisance, compressions, solve_with
from rxdsp.ppe.inverse.solve import Solution
from rxdsp.ppe.inverse.transmitter import TransmitterFaults
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.sums.carrier import Carrier
from rxdsp.ppe.sums.columns import Columns, LinearTerms
from rxdsp.ppe.sums.equations import NormalEquations

MAX_ROUNDS = 7
SETTLED_SIGMAS = 0.6
SETTLED_SHARE = 1e-3
SETTLED_DELAY_SYMBOLS = 0.02
# Fields of Transmitter that only the nonlinearity reveals: the step that probes each, and its expected size.
HIDDEN = {"droop_db": (0.5, 1.5), "y_delay_symbols": (0.05, 0.2)}
STRONG_COHERENCE = 0.995


@dataclass(frozen=True)
class Observed:
    """Aligned captures summed in the transmitter's plane: `total` (chunks, polarisations, samples) over `counts`.

    Both have a mean count of 1. `repeats` is how many times each sample was seen on average. `plain` is 0 where
    the sent field is only what was received, and so tells nothing of the carrier.
    """

    total: Array
    counts: Array
    carrier: Carrier
    repeats: float
    plain: Array | float = 1.0


@dataclass(frozen=True)
class FieldModel:
    """The field that a profile and a transmitter predict. `first_order` is its G p, banded.

    `hidden` are its changes with the faults in HIDDEN.
    `step_error` is what the split-step's long steps miss; `coherence` is its power's share in the sent field.
    """

    power_mw: Array
    transmitter: TransmitterFaults
    spectrum: Array
    first_order: Array | None = None
    hidden: tuple[Nuisance, ...] = ()
    step_error: Array | float = 0.0
    coherence: float = 1.0


@dataclass(frozen=True)
class ProfileFit:
    """`model` is where the last round started from. `faults` are the nuisances that were fitted, by name.

    `band_centres`, in symbol rates, are where the solution's response and noise were measured.
    `hidden_share` is the share of the perturbation that wrong decisions hid in blind mode, and that was put back.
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

    @property
    def power_mw(self) -> Array:
        return self.solution.values[: self.layout.size]

    @property
    def covariance(self) -> Array:
        return self.solution.covariance[: self.layout.size, : self.layout.size]


def linear_model(columns: Columns, power_mw: Array | None = None) -> FieldModel:
    power_mw = np.zeros(columns.matrix.shape[1]) if power_mw is None else power_mw
    first_order = columns.first_order(power_mw)
    spectrum = columns.sent + columns.grid.unbanded(first_order)
    return FieldModel(power_mw, TransmitterFaults.ideal(columns.sent.shape[1]), spectrum, first_order)


def nonlinear_model(columns: Columns, layout: Layout, power_mw: Array, transmitter: TransmitterFaults) -> FieldModel:
    """Droop and delay are divided out again: in the linear part they cannot be told from the receiver's response."""
    launched, droop = transmitter.launch(columns.sent)
    spectrum = PeriodicFibre(columns.grid, layout, launched.shape[1]).split_step(launched, power_mw) / droop
    coherence = float(abs(np.vdot(launched / droop, spectrum)) / np.sum(abs(launched / droop) ** 2)) ** 2
    return FieldModel(power_mw, transmitter, spectrum, columns.first_order(power_mw), coherence=coherence)


def step_error(columns: Columns, layout: Layout, model: FieldModel) -> Array | float:
    """Higher orders reach further in frequency than the first, so at high power they need shorter steps."""
    if model.coherence > STRONG_COHERENCE:
        return 0.0
    launched = model.transmitter.launch(columns.sent)[0]
    fibres = (PeriodicFibre(columns.grid, layout, launched.shape[1], finer) for finer in (np.sqrt(2), 1))
    fine, coarse = (fibre.higher_orders(launched, model.power_mw) for fibre in fibres)
    return np.asarray(fine - coarse)


def linearised(columns: LinearTerms, observed: Observed, model: FieldModel, response: Array) -> Array:
    """The perturbation that a first-order fibre would have given: R G p plus what the model leaves unexplained.

    The model goes through the same carrier recovery as the captures did, and counts as often as they do.
    """
    grid = columns.grid
    f_baud = fft_bins(2 * grid.symbols) / grid.symbols
    gain = np.interp(f_baud, grid.band_centres, response).astype(np.complex64)
    expected = fft.ifft((model.spectrum + model.step_error) * gain, norm="forward", overwrite_x=True)
    if model.power_mw.any():
        overlap = np.sum(expected * fft.ifft(columns.sent, norm="forward").conj(), axis=1, keepdims=True)
        follows = smoother_response(f_baud, observed.carrier.window).astype(np.float32)
        carrier = fft.ifft(fft.fft(overlap * observed.plain) * follows)
        expected *= carrier.conj() / (abs(carrier) + 1e-20)
        if not columns.augmented:
            expected /= np.mean(abs(carrier))
    residual = fft.fft(observed.total - observed.counts * expected, norm="forward", overwrite_x=True)
    return grid.banded(residual if model.first_order is None else residual + grid.unbanded(model.first_order) * gain)


def _along_true_jacobian(solution: Solution, model: FieldModel) -> Solution:
    """A change of power moves the real field along G by only the coherent share, so steps and errors are larger."""
    values, cells = solution.values.copy(), len(model.power_mw)
    gain = 1 / max(model.coherence, 0.5)
    values[:cells] = model.power_mw + gain * (values[:cells] - model.power_mw)
    return replace(solution, values=values, covariance=solution.covariance * gain**2)


def correlation_profile(equations: NormalEquations, response: Array) -> Array:
    """The correlation method, Re[G'y], with the response's phase taken out."""
    return np.asarray((np.exp(-1j * np.angle(response)) @ equations.cross).real)


def _no_worse(fit: ProfileFit, other: ProfileFit) -> bool:
    return bool(np.mean(np.log(fit.solution.noise / other.solution.noise)) < 0.02)


class FoldedFitter:
    """Fits one set of observations."""

    def __init__(self, columns: Columns, layout: Layout, observed: Observed, settings: PpeSettings) -> None:
        self.columns, self.layout, self.observed, self.settings = columns, layout, observed, settings
        self.carrier = columns.carrier_terms(observed.carrier, observed.repeats)
        self.compressions = compressions(columns, layout.fibre) if columns.augmented else ()

    def plain(self) -> ProfileFit:
        """First order. Further rounds only undo uneven coverage of the pattern, and carrier recovery."""
        fit = self.round(linear_model(self.columns), np.ones(len(self.columns.gram)))
        for _ in range(1 if self.observed.repeats > 2 else 2):
            fit = self.round(linear_model(self.columns, fit.power_mw), fit.solution.response)
        return replace(fit, model=None)

    def round(self, model: FieldModel, response: Array) -> ProfileFit:
        data = linearised(self.columns, self.observed, model, response)
        for nuisance in model.hidden:
            size = response * getattr(model.transmitter, nuisance.name)
            data += size.astype(np.complex64)[:, None, None] * nuisance.column
        projected = self.columns.project(data)
        equations = self.columns.equations(projected, self.carrier, response, model.power_mw)
        correlation = correlation_profile(equations, response)
        nuisances = model.hidden + self.compressions
        solution, faults = solve_with(nuisances, self.columns, equations, projected, self.settings)
        solution = _along_true_jacobian(solution, model)
        hidden: dict[str, Any] = {nuisance.name: faults[nuisance.name] for nuisance in model.hidden}
        centres = self.columns.grid.band_centres
        transmitter = replace(model.transmitter.updated(solution, centres), **hidden)
        return ProfileFit(self.layout, solution, centres, transmitter, correlation, model, False, faults)

    def followed(self, last: ProfileFit) -> ProfileFit:
        """Refinement that goes on from the fit of fewer captures, by at most one split-step."""
        fit = self.judged(self.round(last.model, last.solution.response)) if last.model else self.plain()
        followed = fit if fit.refined else self.refined_once(fit)
        return followed if _no_worse(followed, fit) else self.plain()

    def refined_once(self, fit: ProfileFit) -> ProfileFit:
        model = nonlinear_model(self.columns, self.layout, fit.power_mw, fit.transmitter)
        if fit.model is not None:
            model = replace(model, hidden=fit.model.hidden, step_error=fit.model.step_error)
        else:
            model = replace(model, step_error=step_error(self.columns, self.layout, model))
            names = list(HIDDEN)[: self.columns.sent.shape[1]] if self.columns.augmented else []
            model = replace(model, hidden=tuple(self._probed(model, name) for name in names))
        return self.judged(self.round(model, fit.solution.response))

    def _probed(self, model: FieldModel, name: str) -> Nuisance:
        step, sigma = HIDDEN[name]
        probe = replace(model.transmitter, **{name: getattr(model.transmitter, name) + step})
        change = nonlinear_model(self.columns, self.layout, model.power_mw, probe).spectrum - model.spectrum
        return Nuisance.of(self.columns, name, self.columns.grid.banded(change) / np.float32(step), sigma)

    def judged(self, fit: ProfileFit) -> ProfileFit:
        """Refined, if the round moved the profile by less than its noise."""
        assert fit.model is not None
        allowed = np.hypot(SETTLED_SIGMAS * np.sqrt(np.diag(fit.covariance)), SETTLED_SHARE * fit.power_mw)
        still = np.mean(((fit.power_mw - fit.model.power_mw) / allowed) ** 2) < 1
        # A wrong delay lowers the whole profile by its square, which this round could not yet see.
        moved_symbols = abs(fit.transmitter.y_delay_symbols - fit.model.transmitter.y_delay_symbols)
        return replace(fit, refined=bool(still and moved_symbols < SETTLED_DELAY_SYMBOLS))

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
            "Nonlinear refinement did not converge, so this is the first-order profile, and its error bars are too "
            "small. Lower the launch power, or check the spans."
        )
        return replace(plain, warnings=[warning])
