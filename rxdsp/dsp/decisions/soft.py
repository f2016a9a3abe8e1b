"""Soft decisions, and what undoes the bias that they would give a profile.

A soft symbol is y = x + perturbation + noise. Its posterior mean s = E[x | y] follows the perturbation near the
boundaries, so y - s holds only a share of it: that function's mean slope (Stein, Ann. Statist. 9, 1981). Inner levels
have more boundaries, and so a smaller share, and the Kerr effect grows with the level. So each lane takes

    g(y) = sum over levels l of w_l P(l | y) (y - l)  -  b s  -  c s^3

with weights w that give each level a mean slope of 1. b and c leave g uncorrelated with s and s^3, which a fit would
read as a gain and as compression. The perturbation then has its full size against the reference u = y - g(y).

The Kerr effect is a sum of products of three symbols, mostly different ones, so its mean given all y is that of s.
With a = E[y conj s] / E|s|^2, and against a s at unit power, it is then 1 / a^2 of that of x.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from rxdsp.dsp.decisions import lattice
from rxdsp.dsp.decisions.constellation import STEPS, Constellation
from rxdsp.dsp.decisions.quality import DecisionQuality
from rxdsp.errors import SignalError
from rxdsp.link import Array

MAX_ERROR_RATE = 0.25
JUDGED_SYMBOLS = 4096
# In pitches squared: a noise that the table's steps still resolve.
LEAST_DENSITY_NOISE = 0.005
# What holds the weights together. A rare level is mostly taken for its neighbour, and would need a vast one.
EVEN_WEIGHTS = 1e-3
RIVAL_FORMATS = ("qpsk", "8qam", "16qam", "64qam")
# In nats per symbol. A rival must explain the symbols this much better. 64QAM for 16QAM does by 0.02 at its FEC limit.
# If some points are never sent, it need only be as good.
RIVAL_MARGIN = 0.01
# With fewer errors than this and every point in use, no other format can be meant.
SURE_ERROR_RATE, LEAST_PRIOR_SHARE = 0.005, 0.3


@dataclass(frozen=True)
class SoftDecisions:
    """`symbols` are y, u and a s, as (3, polarisations, count), scaled so that x has unit power."""

    symbols: Array
    quality: DecisionQuality


def soft_decisions(soft: Array, plain: Array, start: Constellation, modulation: str) -> SoftDecisions:
    """For `soft` symbols (polarisations, count) near the points of `start`. Only those at `plain` are decided.

    Raises SignalError if they are not of this `modulation`, or too noisy.
    """
    rows, qualities = zip(*(_of_row(row, plain, start, modulation) for row in soft), strict=True)
    return SoftDecisions(np.stack(rows, axis=1), DecisionQuality.mean(qualities))


def _of_row(soft: Array, plain: Array, start: Constellation, modulation: str) -> tuple[Array, DecisionQuality]:
    found, places = start.fitted(soft[plain]), start.places(soft)
    # At random, since any fixed stride would meet some transmitter's pilots too often.
    judged = np.random.default_rng(0).choice(soft[plain], min(JUDGED_SYMBOLS, plain.sum()), replace=False)
    log_joint = found.log_joint(judged)
    error_rate = 1 - float(np.mean(np.exp(log_joint.max(axis=1) - (densities := logsumexp(log_joint, axis=1)))))
    is_used = modulation.startswith("pcs") or found.priors.min() > LEAST_PRIOR_SHARE / len(found.priors)
    if error_rate > SURE_ERROR_RATE or not is_used:
        _check_format(judged, float(densities.mean()) + (RIVAL_MARGIN if is_used else -RIVAL_MARGIN), modulation)
    if not error_rate <= MAX_ERROR_RATE:
        raise SignalError(
            f"The symbol error rate is above {MAX_ERROR_RATE:.0%}, so no symbols can be decided. Check "
            "signal.modulation, raise the SNR, or give the sent symbols as signal.reference."
        )
    gain, table = np.complex64(found.gain), _residuals(found)
    received, means, residual = soft / gain, found.posterior_means.take(places), table.take(places)
    residual += (soft - found.middles.take(places)) / gain  # Or the table's steps would add noise 42 dB down.
    power = np.vdot(means[plain], means[plain]).real
    scale, left = (np.vdot(means[plain], x[plain]).real / power for x in (received, residual))
    # The symbols themselves give the slope and the linear term, whether or not their noise is Gaussian. The outer ones
    # count for more, since they carry more of the Kerr effect's phase.
    share = _mean_slope((table - left * found.posterior_means) * gain, places[plain], found.posterior_powers)
    residual = (residual - left * means) * (plain / np.float32(share))
    noise_gain = float(np.mean(abs(residual[plain] * gain) ** 2)) / found.noise
    symbols = np.array([received, received - residual, np.where(plain, scale * means, received)]) / found.power**0.5
    hidden = _mean_slope(found.posterior_means * gain, places[plain])
    return symbols, DecisionQuality(error_rate, hidden, float(scale**-2), max(noise_gain, 1.0))


def _mean_slope(table: Array, places: Array, weights: Array | None = None) -> float:
    """Of I along I and of Q along Q, at these places in a table. `weights` are a table too."""
    slopes = np.gradient(table.real, 1 / STEPS, axis=0) + np.gradient(table.imag, 1 / STEPS, axis=1)
    taken = slopes.take(places).astype(float)
    return float(np.average(taken, weights=None if weights is None else weights.take(places))) / 2


def _residuals(found: Constellation) -> Array:
    """g as a table, in the units of the points.

    Its weights are those for a transmitter with no compression. What a real one has then stays in the residual.
    """
    ideal = replace(found, centres=found.points, noise=found.noise / abs(found.gain) ** 2)
    sizes = abs(found.points.real).round(6)
    levels, (i, q) = sizes == np.unique(sizes)[:, None], ideal.along_axes(LEAST_DENSITY_NOISE)
    densities, terms = (i * levels[:, None]) @ q.T, _terms(ideal, levels)
    flat, shares = terms.reshape(len(terms), -1), densities.sum(axis=(1, 2))
    products = (flat[-2:] * densities.sum(axis=0).ravel()) @ flat.T
    mixing = np.vstack([np.eye(len(levels)), -np.linalg.lstsq(products[:, -2:], products[:, :-2], 1e-6)[0]])
    slopes = np.tensordot(densities / shares[:, None, None], np.gradient(terms, 1 / STEPS, axis=1), ((1, 2), (1, 2)))
    slopes = slopes @ mixing
    even = np.full(len(levels), shares.sum() / (shares @ slopes.sum(axis=1)))
    weighted = slopes.T * (shares / shares.sum() * (1 + np.unique(sizes) ** 2 / found.power) ** 2)
    normal = weighted @ slopes + EVEN_WEIGHTS * np.eye(len(levels))
    weights = even + np.linalg.solve(normal, weighted @ (1 - slopes @ even))
    along_i = np.tensordot(mixing @ weights, _terms(found, levels), 1)
    return np.asarray(along_i + 1j * np.rot90(along_i), np.complex64)


def _terms(found: Constellation, levels: Array) -> Array:
    """Those of g along I, as tables: one for each of the `levels`, which say what points have them; then s and s^3."""
    (i, q), means = found.along_axes(), found.posterior_means.real
    received, evidence = (found.middles / found.gain).real, i @ q.T + 1e-300
    shares, sums = ((i * levels[:, None] * factor) @ q.T / evidence for factor in (1, found.points.real))
    return np.array([*(shares * received - sums), means, means**3])


def _check_format(soft: Array, log_density: float, modulation: str) -> None:
    """Refuse `soft` symbols if a format other than the `modulation` gives them more than that mean `log_density`."""
    size = np.sqrt(np.mean(abs(soft) ** 2))

    def explained(rival: str) -> float:
        scaled, found = lattice.in_pitches(soft / size, rival)
        return float(logsumexp(found.log_joint(scaled), axis=1).mean() + np.log(np.mean(abs(scaled) ** 2) / size**2))

    rivals = {rival: explained(rival) for rival in RIVAL_FORMATS if rival != modulation.removeprefix("pcs")}
    if rivals[best := max(rivals, key=rivals.__getitem__)] > log_density:
        raise SignalError(
            f"The symbols are not {modulation}: they look more like {best}. Correct signal.modulation, or give the "
            "sent symbols as signal.reference."
        )
