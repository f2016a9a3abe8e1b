"""Error bars that cover the rival explanations of a profile (Bayesian model averaging).

In a span of few cells, a lumped loss, a steeper slope and a Raman pump can fit alike. A rival is the fitted link model
with one more loss or pump, or with another one in place of one that it has. In dB the model is nearly linear, so a
rival's evidence Z and its figures follow from the fit's Jacobian, with no further fit:

    ln Z = ln(prior chance) + (x' A x - m' inv(S) m - ln det(A S)) / 2,    A = D'D + inv(S),    A x = inv(S) m - D'r

Here r is the whitened residual. D is the rival's effect on it, less what the model's parameters can mimic. Its size and
its offset from a grid of places have the prior mean m and covariance S, and x is their estimate (Hoeting et al.,
Statistical Science 14, 1999).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtr

from rxdsp.link import Array
from rxdsp.ppe.events.candidates import GAIN, LOSS, SPAN_LOSS_DB, Candidates, kind_of
from rxdsp.ppe.events.expectations import (
    LOSS_CHANCE,
    PUMPS_DB,
    SIZE_SHARES,
    SIZE_SPREAD,
    STEPS_DB,
    ln_attenuation_density,
)
from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.plausibility import missing_gain_db
from rxdsp.ppe.events.shapes import Pump
from rxdsp.ppe.events.step_search import is_beside_end

# So many stated sigmas hold a figure in all but this share of the rivals' posterior.
HELD_SIGMAS, MISSED_SHARE = 3.0, 0.005
# A step or pump of the model is sure if its rivals have less than this chance.
MAX_DOUBT, CLEAR_SIGMAS = 0.05, 4.0
# Losses that lie within so many places of the candidates' grid, which is about a cell, count as one.
ONE_LOSS_PLACES = 6
NOTABLE_LOSS_DB = 0.5
NEGLIGIBLE_CHANCE = 1e-6
# Of a candidate's second unknown, over its size. An even spread over one spacing has 0.29; more lets them overlap.
OFFSET_SPREAD = 0.4


@dataclass(frozen=True)
class _Choice:
    """Rivals that exclude one another: each of the `candidates` in each size, or else none of them.

    The unknowns are the model's parameters, and then a further loss over each span. With no candidate they move by
    `shift`, and have the `covariance`. A candidate adds its `offsets`, and its `responses` (candidates, 2, unknowns)
    times x. `chances` are (candidates, sizes). So are the `estimates` of x and their `covariances`.
    """

    candidates: Candidates
    chances: Array
    estimates: Array
    covariances: Array
    shift: Array
    covariance: Array
    offsets: Array
    responses: Array

    def sigmas(self, slopes: Array, fitted_sigmas: Array) -> Array:
        """For figures with the `slopes` (unknowns, figures). Those that the choice hardly moves are 0."""
        one, size = np.nonzero(self.chances > NEGLIGIBLE_CHANCE)
        responses, shift = (self.responses @ slopes)[one], self.shift @ slopes
        errors = (self.offsets @ slopes)[one] + np.einsum("ri,rif->rf", self.estimates[one, size], responses)
        errors = shift + np.vstack([errors, 0 * shift])
        variances = np.vstack([np.sum(self.covariances[one, size] @ responses * responses, axis=1), 0 * shift])
        chances = np.r_[self.chances[one, size], max(1 - self.chances.sum(), 0)]
        moved, sigmas = chances @ (errors**2 + variances) > (0.1 * fitted_sigmas) ** 2, 0 * shift
        if moved.any():
            own = slopes[: len(self.covariance), moved]
            variances = variances[:, moved] + abs(np.sum(self.covariance @ own * own, axis=0))
            sigmas[moved] = _covering_sigmas(chances, errors[:, moved], np.sqrt(variances) + 1e-12)
        return np.asarray(sigmas)


def _covering_sigmas(chances: Array, errors: Array, sigmas: Array) -> Array:
    """The RMS of Gaussian mixtures (components, figures), or more if HELD_SIGMAS of it miss over MISSED_SHARE."""
    low = np.sqrt(chances @ (errors**2 + sigmas**2))
    high = low / (HELD_SIGMAS * np.sqrt(MISSED_SHARE))  # Chebyshev's bound
    for _ in range(7):
        middle = np.sqrt(low * high)
        beyond = ndtr((errors - HELD_SIGMAS * middle) / sigmas) + ndtr((-errors - HELD_SIGMAS * middle) / sigmas)
        misses = chances @ beyond > MISSED_SHARE
        low, high = np.where(misses, middle, low), np.where(misses, high, middle)
    return np.asarray(low)


class Rivals:
    """Those of a fit. A rival of a step or pump may lie in its span, or in one that is tied to that.

    misfit           chi-square per degree of freedom, if the best further loss or pump of each span were granted
    sure_steps       for each of the model's steps: that it is a step of that sign, in that span
    sure_pumps       the pumps of the model that are sure
    loss_chances     for each span: that it holds a loss of NOTABLE_LOSS_DB or more, beside those that are sure
    probable_losses  for each such loss that is likelier than not: the spans in which it may be
    """

    def __init__(self, fitter: LinkFitter, fitted: LinkFit) -> None:
        model, spans = fitted.model, np.arange(len(fitted.model.levels_db))
        ties, self._is_dcf = fitter.ties.spans if fitter.ties else np.eye(len(spans), dtype=bool), fitter.is_dcf(model)
        self._fitted, self._jacobian = fitted, fitted.jacobian[: len(fitter.data)]
        self._inverse, self._ties = fitted.covariance / fitted.excess, ties
        self._losses, self._pumps = Candidates.losses(fitter, model), Candidates.pumps(fitter, model)
        is_held = np.any([self._pumps.span < 0, *map(self._pumps.includes, model.pumps.pumps)], axis=0)
        self._new = self._losses + self._pumps[~is_held]
        self.misfit = self._granted_misfit(fitter)
        indices = model.with_vector(np.arange(len(model.vector)))
        further = [self._for_span(spans == span, indices.steps.db) for span in spans]
        steps = [self._for_step(km, db) for km, db in zip(indices.steps.km, indices.steps.db, strict=True)]
        pumps = {pump: self._for_pump(pump, int(db)) for pump, db in indices.pumps.gains_db.items()}
        # Beside a span end, a step trades its size against the amplifier's gain. It may then be of any size.
        # On a tied link that holds for any size, since the span ends stay where the config puts them.
        is_clear = (abs(model.steps.db) > CLEAR_SIGMAS * fitted.sigmas.steps.db) & (fitter.ties is None)
        is_vague = is_beside_end(fitter, model) & ~is_clear
        is_vague |= missing_gain_db(fitted)[model.span_of(model.steps.km)] > 0
        steps = [(choice, is_sure and not vague) for (choice, is_sure), vague in zip(steps, is_vague, strict=True)]
        self._choices = [*further, *(choice for choice, _ in (*steps, *pumps.values()))]
        self.sure_steps = np.array([is_sure for _, is_sure in steps], bool)
        self.sure_pumps = {pump for pump, (_, is_sure) in pumps.items() if is_sure}
        self.loss_chances, self.probable_losses = np.zeros(len(spans)), list[list[int]]()
        for choice in (*further, *(choice for choice, is_sure in (*steps, *pumps.values()) if not is_sure)):
            notable = (choice.candidates.kind == LOSS)[:, None] & (choice.estimates[..., 0] >= NOTABLE_LOSS_DB)
            chances = np.bincount(choice.candidates.span, np.sum(choice.chances * notable, axis=1), len(spans))
            self.loss_chances += chances * (1 - self.loss_chances)
            if chances.sum() > 0.5:
                self.probable_losses.append(np.flatnonzero(chances > MAX_DOUBT).tolist())

    def sigmas(self, slopes: Array, per_span_loss: Array | None = None) -> Array:
        """Those of figures with the `slopes` (parameters, figures) by the model's parameters.

        `per_span_loss` (spans, figures) is their change for 1 dB more of loss within each span, if there is any.
        """
        fitted = np.sqrt(abs(np.sum(self._fitted.covariance @ slopes * slopes, axis=0)))
        slopes = np.vstack(
            [slopes, np.zeros((len(self._ties), len(fitted))) if per_span_loss is None else per_span_loss]
        )
        added = sum(np.maximum(choice.sigmas(slopes, fitted) ** 2 - fitted**2, 0) for choice in self._choices)
        return np.asarray(np.sqrt(fitted**2 + added))

    def _granted_misfit(self, fitter: LinkFitter) -> float:
        fitted, by_span = self._fitted, np.zeros(len(self._ties))
        if fitted.misfit <= 1:
            return fitted.misfit
        directions = fitter.beyond_model(fitted, self._new.effects[:, 0].T)
        strengths = np.sum(directions**2, axis=0) + STEPS_DB[-1] ** -2
        np.maximum.at(by_span, self._new.span, np.maximum(-fitted.residual @ directions, 0) ** 2 / strengths)
        return float(max(fitted.misfit - by_span[by_span > HELD_SIGMAS**2].sum() / max(fitted.freedom, 1), 0.0))

    def _choice(self, candidates: Candidates, spans: Array, removed: tuple[int, ...] = ()) -> _Choice:
        """Among the `candidates`, which lie in the `spans`.

        The model loses the parameters `removed`. The first of them is a size, which is set to 0.
        """
        vector, excess, gone = self._fitted.model.vector, max(self.misfit, 1.0), list(removed)
        inverse, shift = self._inverse, np.zeros(len(vector))
        if gone:
            taken = np.linalg.solve(inverse[np.ix_(gone, gone)], inverse[gone])
            inverse, shift = inverse - inverse[:, gone] @ taken, -vector[gone[0]] * taken[0]
        residual = self._fitted.residual[: len(self._jacobian)] + self._jacobian @ shift
        shared = candidates.effects @ self._jacobian
        responses = -shared @ inverse
        normal = candidates.effects @ candidates.effects.swapaxes(1, 2) + responses @ shared.swapaxes(1, 2)
        sizes_db = np.where(np.isnan(candidates.z_km)[:, None], PUMPS_DB, STEPS_DB)[..., None]
        means, variances = sizes_db * [1, 0], (sizes_db * [SIZE_SPREAD, OFFSET_SPREAD]) ** 2
        precision = normal[:, None] / excess + np.eye(2) / variances[..., None]
        # A fit may stop on a kink, as where a span end lies on a cell's edge. What it has left speaks for no rival.
        along = candidates.effects @ residual + responses @ (self._fitted.residual @ self._fitted.jacobian)
        pulls = means / variances - along[:, None] / excess
        covariances = np.linalg.inv(precision)
        estimates = np.einsum("csij,csj->csi", covariances, pulls)
        ln_determinants = np.linalg.slogdet(precision)[1] + np.log(variances).sum(axis=2)
        evidence = (np.sum(estimates * pulls - means**2 / variances, axis=2) - ln_determinants) / 2
        evidence += np.log(np.outer(candidates.chance, SIZE_SHARES))

        # The fit takes almost any slope, but a rival is less likely if it needs one that no fibre has.
        slopes = len(spans) + np.flatnonzero(spans)
        db_per_km, moves = (vector + shift)[slopes], responses[..., slopes]
        unsure = excess * abs(np.diag(inverse))[slopes]
        spread = np.sum(covariances @ moves[:, None] * moves[:, None], axis=2)
        evidence += ln_attenuation_density(db_per_km + estimates @ moves, unsure + spread, self._is_dcf[spans])
        with_none = np.log(1 - LOSS_CHANCE) + ln_attenuation_density(db_per_km, unsure, self._is_dcf[spans])
        chances = np.exp(evidence - logsumexp(np.append(evidence, with_none)))

        over_span = np.zeros((len(chances), 2, len(spans)))
        over_span[np.arange(len(chances)), 0, candidates.span] = SPAN_LOSS_DB[candidates.kind]
        responses = np.concatenate([responses, over_span], axis=2)
        shift, offsets = np.pad(shift, (0, len(spans))), np.zeros_like(responses[:, 0])
        return _Choice(candidates, chances, estimates, covariances, shift, excess * inverse, offsets, responses)

    def _for_span(self, spans: Array, sizes: Array) -> _Choice:
        """Of a further loss or pump in the one span that `spans` marks. The steps' sizes are the parameters `sizes`."""
        model, candidates = self._fitted.model, self._new[spans[self._new.span]]
        choice, is_own = self._choice(candidates, spans), spans[model.span_of(model.steps.km)]
        for z_km, db in zip(model.steps.km[is_own], sizes[is_own], strict=True):
            same = abs(candidates.z_km - z_km) < ONE_LOSS_PLACES * candidates.spacing_km
            choice.responses[same, 0, db] += choice.responses[same, 0, len(model.vector) :].sum(axis=1)
            choice.responses[same, 0, len(model.vector) :] = 0
        return choice

    def _for_step(self, km: int, db: int) -> tuple[_Choice, bool]:
        """The choice in place of the step with the parameters `km` and `db`, and whether the step is sure."""
        model = self._fitted.model
        z_km, size_db = model.vector[[km, db]]
        span, sign, kind = model.span_of(z_km), np.sign(size_db), LOSS if size_db > 0 else GAIN
        tied = self._ties[span]
        others = self._new + self._losses.as_gains()
        apart_km = np.where(others.kind == kind, abs(others.z_km - z_km), np.inf)
        itself = others[np.array([apart_km.argmin()])]
        effects = self._jacobian[:, [db, km]].T * [[sign], [itself.spacing_km[0] / abs(size_db)]]
        itself = replace(itself, span=span[None], z_km=z_km[None], effects=effects[None])
        candidates = itself + others[tied[others.span] & (apart_km > itself.spacing_km / 2)]
        choice, same = self._choice(candidates, tied, (db, km)), (candidates.kind == kind) & (candidates.span == span)
        # Those stand for the step itself, so they move its size and its place.
        choice.responses[same, 0, len(model.vector) :], choice.responses[same, 0, db] = 0, sign
        choice.responses[same, 1, km] = candidates.spacing_km[same] / abs(size_db)
        choice.offsets[same, km] = candidates.z_km[same] - z_km
        # That something is there has been tested already, at the stated rate of false alarms.
        return choice, bool(choice.chances[same].sum() > (1 - MAX_DOUBT) * choice.chances.sum())

    def _for_pump(self, pump: Pump, db: int) -> tuple[_Choice, bool]:
        """As `_for_step`, for the pump whose gain is the parameter `db`."""
        tied, pumps = self._ties[pump.span], self._pumps
        itself = pumps[(pumps.span == pump.span) & (pumps.kind == kind_of(pump))]
        choice = self._choice(itself + self._new[tied[self._new.span]], tied, (db,))
        choice.responses[0, 0, len(self._inverse) :], choice.responses[0, 0, db] = 0, 1
        return choice, bool(choice.chances[0].sum() > 1 - MAX_DOUBT)
