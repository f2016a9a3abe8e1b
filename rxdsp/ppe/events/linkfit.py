"""Fitting the link model to a profile, under the profile's covariance."""

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.marquardt import minimised
from rxdsp.ppe.events.shapes import SLOPE_DB_PER_KM, Pump, Slopes
from rxdsp.ppe.model.layout import NEPERS_PER_DB
from rxdsp.ppe.model.ties import Ties

# What is left of a profile's error when the noise has been averaged away.
SYSTEMATIC_SHARE = 0.002
# Of chi-square per degree of freedom. Up to this, the noise may simply be larger than its covariance says.
MAX_MISFIT = 2.0


@dataclass(frozen=True)
class LinkFit:
    """`residual` and `jacobian` are whitened, and include the priors. `excess` scales the noise up to the misfit."""

    model: LinkModel
    residual: Array
    jacobian: Array
    freedom: int

    @property
    def misfit(self) -> float:
        """Chi-square per degree of freedom."""
        return float(self.residual @ self.residual) / max(self.freedom, 1)

    @property
    def bad_misfit(self) -> float:
        """The misfit from which on the model lacks something: MAX_MISFIT, and five sigmas above what chance gives."""
        return max(MAX_MISFIT, 1 + 5 * math.sqrt(2 / max(self.freedom, 1)))

    @property
    def fits_badly(self) -> bool:
        return self.misfit > self.bad_misfit

    @property
    def excess(self) -> float:
        """The misfit, or 1 if that is less: a lucky fit does not narrow the error bars."""
        return max(self.misfit, 1.0)

    @cached_property
    def covariance(self) -> Array:
        """excess inv(J'J), for the parameters in `model.vector`."""
        return np.asarray(
            self.excess * np.linalg.inv(self.jacobian.T @ self.jacobian + 1e-9 * np.eye(self.jacobian.shape[1]))
        )

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns that span all that the parameters can do to the residual."""
        return np.linalg.qr(self.jacobian)[0]

    @cached_property
    def sigmas(self) -> LinkModel:
        """A model that holds the standard deviation of each parameter in its place."""
        return self.model.with_vector(np.sqrt(abs(np.diag(self.covariance))))


class LinkFitter:
    """Fits `power_mw`, whose expectation is `smearing` @ (`base` times the model on `fine_km`), in linear units.

    With a `base`, the model is the change against it, so slopes and span ends stay where they are. With
    `ties`, span ends stay in any case, and no new ones are looked for.
    """

    def __init__(
        self,
        power_mw: Array,
        covariance: Array,
        fine_km: Array,
        smearing: Array,
        base: Array | None = None,
        ties: Ties | None = None,
    ) -> None:
        covariance = covariance + np.diag((SYSTEMATIC_SHARE * power_mw) ** 2)
        variances, modes = np.linalg.eigh(covariance)
        kept = variances > 1e-10 * variances[-1]
        whiten = (modes[:, kept] / np.sqrt(variances[kept])).T
        self.fine_km, self.is_change = fine_km, base is not None
        self.ties, self.holds_ends = ties, self.is_change or ties is not None
        # Each column of the design is contiguous, since a span's parameters meet only a few of them.
        self.data, self.design = whiten @ power_mw, ((smearing if base is None else smearing * base).T @ whiten.T).T

    def with_held_ends(self) -> "LinkFitter":
        """One that keeps the span ends where the config puts them."""
        held = copy(self)
        held.holds_ends = True
        return held

    def is_dcf(self, model: LinkModel) -> Array:
        """For each of its spans."""
        return self.ties.is_dcf if self.ties else np.zeros(len(model.levels_db), bool)

    def start(self, ends_km: Array, levels_db: Array) -> LinkModel:
        """A model with no step, at the usual slope."""
        slopes = np.full(len(levels_db), 0 if self.is_change else SLOPE_DB_PER_KM, float)
        return LinkModel(ends_km, ends_km, levels_db, Slopes(slopes))

    def fit(self, model: LinkModel) -> LinkFit:
        """The model that minimises the whitened residual with the priors, by Levenberg-Marquardt from `model`.

        If span ends would cross, `model` stays as it is.
        """
        centre, sigma = model.prior(self.is_change, self.holds_ends)

        def curve(vector: Array) -> Array:
            return model.with_vector(vector).mean_power(self.fine_km)

        def residual(vector: Array) -> Array:
            return np.concatenate([self.design @ curve(vector) - self.data, (vector - centre) / sigma])

        def jacobian(vector: Array) -> Array:
            slopes = model.with_vector(vector).power_slopes(self.fine_km)
            return np.vstack([(slopes @ self.design.T).T, np.diag(1 / sigma)])

        best = model.with_vector(minimised(residual, jacobian, model.vector))
        best = model if np.any(np.diff(best.ends_km) <= 0) else best
        return LinkFit(best, residual(best.vector), jacobian(best.vector), len(self.data) - len(centre))

    def beyond_model(self, fitted: LinkFit, effect: Array) -> Array:
        """Whitened effects (data, any), less what the model's parameters can mimic."""
        effect = np.pad(effect, ((0, len(fitted.residual) - len(effect)), (0, 0)))
        return np.asarray(effect - fitted.basis @ (fitted.basis.T @ effect))

    def pump_effects(self, model: LinkModel) -> Array:
        """The whitened effect of 1 dB of Raman gain in each span: (data, spans, backward and forward)."""
        centres, spans = model.link_km((self.fine_km[1:] + self.fine_km[:-1]) / 2), range(len(model.levels_db))
        by_span = NEPERS_PER_DB * model.mean_power(self.fine_km)[:, None] * (model.span_of(centres)[:, None] == spans)
        pumped = (model.with_pumps({Pump(span, is_forward): 1.0 for span in spans}) for is_forward in (False, True))
        gains_db = (-one.pumps.loss_db(model.ends_km, centres) for one in pumped)
        return np.stack([self.design @ (gain_db[:, None] * by_span) for gain_db in gains_db], axis=2)

    def slope_directions(self, fitted: LinkFit) -> Array:
        """The whitened effect of 1 dB more loss spread along each span, less what the other parameters can mimic."""
        spans = len(fitted.model.levels_db)
        per_db_per_km = fitted.jacobian[: len(self.data), spans : 2 * spans]
        return self.beyond_model(fitted, per_db_per_km / np.diff(fitted.model.ends_km))

    def step_effects(self, model: LinkModel) -> tuple[Array, Array]:
        """Places for a new step, and the whitened effect (data, places) of 1 dB of loss at each."""
        centres = model.link_km((self.fine_km[1:] + self.fine_km[:-1]) / 2)
        effect, span = -NEPERS_PER_DB * self.design * model.mean_power(self.fine_km), model.span_of(centres)
        for index in np.unique(span):
            effect[:, span == index] = np.cumsum(effect[:, span == index][:, ::-1], axis=1)[:, ::-1]
        return model.link_km(self.fine_km[:-1:2]), effect[:, ::2]
