"""The link model: a launch power and a slope for each span, and lumped steps, fitted under the profile's covariance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from rxdsp.link import Array

NEPERS_PER_DB = np.log(10) / 10
# These only matter in a span too short or too dark to measure.
SLOPE_DB_PER_KM, SLOPE_SIGMA, LEVEL_SIGMA_DB = 0.2, 0.3, 30.0
END_SIGMA_SHARE = 0.02
# What is left of a profile's error when the noise has been averaged away.
SYSTEMATIC_SHARE = 0.002


@dataclass(frozen=True)
class LinkModel:
    """A step, positive for a loss, lasts to the end of its span. `stated_km` is NaN for an end that was found."""

    ends_km: Array
    stated_km: Array
    levels_db: Array
    slopes_db_per_km: Array
    steps_km: Array
    steps_db: Array

    def span_of(self, z_km: Array) -> Array:
        return np.asarray(np.searchsorted(self.ends_km[1:-1], z_km))

    def level_db(self, z_km: Array) -> Array:
        span = self.span_of(z_km)
        past = (z_km[:, None] > self.steps_km) & (span[:, None] == self.span_of(self.steps_km))
        slope_db = self.slopes_db_per_km[span] * (z_km - self.ends_km[span])
        return np.asarray(self.levels_db[span] - slope_db - past @ self.steps_db)

    def mean_power(self, edges_km: Array) -> Array:
        """The linear power averaged over each interval."""
        cuts = np.sort(np.r_[edges_km, np.clip(np.r_[self.ends_km, self.steps_km], edges_km[0], edges_km[-1])])
        middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
        owner = np.clip(np.searchsorted(edges_km, middles) - 1, 0, len(edges_km) - 2)
        power = np.exp(NEPERS_PER_DB * np.minimum(self.level_db(middles), 100))
        return np.asarray(np.bincount(owner, lengths * power, len(edges_km) - 1) / np.diff(edges_km))

    @property
    def vector(self) -> Array:
        return np.concatenate([self.levels_db, self.slopes_db_per_km, self.ends_km[1:-1], self.steps_km, self.steps_db])

    def with_vector(self, vector: Array) -> "LinkModel":
        spans = len(self.levels_db)
        levels, slopes, ends, places, sizes = np.split(vector, np.cumsum([spans, spans, spans - 1, len(self.steps_km)]))
        return LinkModel(np.r_[self.ends_km[0], ends, self.ends_km[-1]], self.stated_km, levels, slopes, places, sizes)

    def with_step(self, z_km: float, size_db: float) -> "LinkModel":
        return replace(self, steps_km=np.r_[self.steps_km, z_km], steps_db=np.r_[self.steps_db, size_db])

    def without_step(self, index: int) -> "LinkModel":
        return replace(self, steps_km=np.delete(self.steps_km, index), steps_db=np.delete(self.steps_db, index))

    def with_amplifier(self, z_km: float) -> "LinkModel":
        """The same curve, with a span of its own from `z_km` on."""
        k, level = int(self.span_of(np.array(z_km))) + 1, self.level_db(np.array([z_km + 1e-6]))[0]
        rest = replace(
            self, steps_km=self.steps_km[self.steps_km != z_km], steps_db=self.steps_db[self.steps_km != z_km]
        )
        return replace(
            rest,
            ends_km=np.insert(self.ends_km, k, z_km),
            stated_km=np.insert(self.stated_km, k, np.nan),
            levels_db=np.insert(self.levels_db, k, level),
            slopes_db_per_km=np.insert(self.slopes_db_per_km, k, self.slopes_db_per_km[k - 1]),
        )


@dataclass(frozen=True)
class LinkFit:
    """`residual` and `jacobian` are whitened, and include the priors. `excess` scales the noise up to the misfit."""

    model: LinkModel
    residual: Array
    jacobian: Array
    freedom: int

    @property
    def misfit(self) -> float:
        return float(self.residual @ self.residual) / max(self.freedom, 1)

    @property
    def excess(self) -> float:
        return max(self.misfit, 1.0)

    @property
    def covariance(self) -> Array:
        return np.asarray(
            self.excess * np.linalg.inv(self.jacobian.T @ self.jacobian + 1e-9 * np.eye(self.jacobian.shape[1]))
        )

    @property
    def sigmas(self) -> LinkModel:
        return self.model.with_vector(np.sqrt(abs(np.diag(self.covariance))))


class LinkFitter:
    """Fits `power_mw`, whose expectation is `smearing` @ (`base` times the model on `fine_km`), in linear units.

    With a `base`, the model is the change against it, so slopes and span ends stay where they are.
    """

    def __init__(
        self, power_mw: Array, covariance: Array, fine_km: Array, smearing: Array, base: Array | None = None
    ) -> None:
        covariance = covariance + np.diag((SYSTEMATIC_SHARE * power_mw) ** 2)
        variances, modes = np.linalg.eigh(covariance)
        kept = variances > 1e-10 * variances[-1]
        whiten = (modes[:, kept] / np.sqrt(variances[kept])).T
        self.fine_km, self.is_change = fine_km, base is not None
        self.data, self.design = whiten @ power_mw, whiten @ (smearing if base is None else smearing * base)

    def start(self, ends_km: Array, levels_db: Array) -> LinkModel:
        slopes = np.full(len(levels_db), 0 if self.is_change else SLOPE_DB_PER_KM, float)
        return LinkModel(ends_km, ends_km, levels_db, slopes, np.empty(0), np.empty(0))

    def _prior(self, model: LinkModel) -> tuple[Array, Array]:
        spans, steps, length = len(model.levels_db), len(model.steps_km), model.ends_km[-1]
        found, reach = np.isnan(model.stated_km[1:-1]), np.minimum(model.ends_km, length - model.ends_km)[1:-1]
        ends = np.where(found, model.ends_km[1:-1], model.stated_km[1:-1])
        end_sigma = np.where(found, length, 1e-4 if self.is_change else END_SIGMA_SHARE * np.minimum(reach, 100))
        slope, slope_sigma = (0, 1e-5) if self.is_change else (SLOPE_DB_PER_KM, SLOPE_SIGMA)
        centre = np.r_[np.zeros(spans), np.full(spans, slope), ends, model.steps_km, np.zeros(steps)]
        sigma = np.r_[
            [LEVEL_SIGMA_DB] * spans, [slope_sigma] * spans, end_sigma, [length] * steps, [LEVEL_SIGMA_DB] * steps
        ]
        return centre, sigma

    def fit(self, model: LinkModel) -> LinkFit:
        centre, sigma = self._prior(model)

        def curve(vector: Array) -> Array:
            return model.with_vector(vector).mean_power(self.fine_km)

        def residual(vector: Array) -> Array:
            return np.concatenate([self.design @ curve(vector) - self.data, (vector - centre) / sigma])

        def jacobian(vector: Array) -> Array:
            here = curve(vector)
            slopes = np.array([curve(vector + 1e-6 * unit) - here for unit in np.eye(len(vector))]).T * 1e6
            return np.vstack([self.design @ slopes, np.diag(1 / sigma)])

        result = least_squares(residual, model.vector, jacobian, method="lm", x_scale="jac", ftol=1e-5, max_nfev=60)
        best = model.with_vector(result.x)
        if np.any(np.diff(best.ends_km) <= 0):
            return LinkFit(model, residual(model.vector), jacobian(model.vector), len(self.data) - len(centre))
        return LinkFit(best, result.fun, jacobian(result.x), len(self.data) - len(centre))

    def step_directions(self, fitted: LinkFit) -> tuple[Array, Array]:
        """Places for a new step, and the whitened effect of 1 dB at each, less what the other parameters can mimic."""
        model, centres = fitted.model, (self.fine_km[1:] + self.fine_km[:-1]) / 2
        effect, span = -NEPERS_PER_DB * self.design * model.mean_power(self.fine_km), model.span_of(centres)
        for index in np.unique(span):
            effect[:, span == index] = np.cumsum(effect[:, span == index][:, ::-1], axis=1)[:, ::-1]
        effect = np.pad(effect[:, ::2], ((0, len(fitted.residual) - len(effect)), (0, 0)))
        basis = np.linalg.qr(fitted.jacobian)[0]
        return self.fine_km[:-1:2], effect - basis @ (basis.T @ effect)
