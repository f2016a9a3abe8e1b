"""Soft decisions, and what undoes the bias that they would give a profile.

A soft symbol is y = x + perturbation + noise. Its posterior mean s = E[x | y] follows the perturbation by the mean
slope k of s(y), and so hides that share of it. With a = E[y conj s] / E|s|^2, the residual y - a s is uncorrelated with
what was sent, and holds the share 1 - a k of any perturbation (Stein, Ann. Statist. 9, 1981). So it has its full size
against the reference

    u = y - (y - a s) / (1 - a k)

The Kerr effect is a sum of products of three symbols, mostly different ones, so its mean given all y is that of s.
Against a s at unit power, it is then 1 / a^2 of that of x.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from rxdsp.dsp.decisions import lattice
from rxdsp.dsp.decisions.constellation import STEPS, Constellation
from rxdsp.dsp.decisions.quality import DecisionQuality
from rxdsp.errors import SignalError
from rxdsp.link import Array

MAX_ERROR_RATE = 0.25
JUDGED_SYMBOLS = 4096
RIVAL_FORMATS = ("qpsk", "8qam", "16qam", "64qam")
# In nats per symbol. A rival must explain the symbols this much better. 64QAM for 16QAM does by 0.02 at its FEC limit.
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
    judged = soft[plain][:: max(plain.sum() // JUDGED_SYMBOLS, 1)]
    log_joint = found.log_joint(judged)
    error_rate = 1 - float(np.mean(np.exp(log_joint.max(axis=1) - (densities := logsumexp(log_joint, axis=1)))))
    is_used = modulation.startswith("pcs") or found.priors.min() > LEAST_PRIOR_SHARE / len(found.priors)
    if error_rate > SURE_ERROR_RATE or not is_used:
        _check_format(judged, float(densities.mean()), modulation)
    if not error_rate <= MAX_ERROR_RATE:
        raise SignalError(
            f"The symbol error rate is above {MAX_ERROR_RATE:.0%}, so no symbols can be decided. Check "
            "signal.modulation, raise the SNR, or give the sent symbols as signal.reference."
        )
    table, gain = found.posterior_means, np.complex64(found.gain)
    by_i, by_q = np.gradient(table * gain, 1 / STEPS)
    received, means = soft / gain, table.take(places)
    scale = float(np.vdot(means[plain], received[plain]).real / np.vdot(means[plain], means[plain]).real)
    hidden = scale * float(np.mean((by_i.real + by_q.imag).take(places[plain]), dtype=float)) / 2
    residual = (received - scale * means) * plain
    noise_gain = float(np.mean(abs(residual[plain] * gain) ** 2)) / (1 - hidden) ** 2 / found.noise
    symbols = np.array([received, received - residual / (1 - hidden), received - residual]) / found.power**0.5
    return symbols, DecisionQuality(error_rate, hidden, scale**-2, max(noise_gain, 1.0))


def _check_format(soft: Array, log_density: float, modulation: str) -> None:
    """Refuse `soft` symbols that another format explains better than the `modulation` does with that mean density."""
    size = np.sqrt(np.mean(abs(soft) ** 2))

    def explained(rival: str) -> float:
        scaled, found = lattice.in_pitches(soft / size, rival)
        return float(logsumexp(found.log_joint(scaled), axis=1).mean() + np.log(np.mean(abs(scaled) ** 2) / size**2))

    rivals = {rival: explained(rival) for rival in RIVAL_FORMATS if rival != modulation.removeprefix("pcs")}
    if rivals[best := max(rivals, key=rivals.__getitem__)] > log_density + RIVAL_MARGIN:
        raise SignalError(
            f"The symbols are not {modulation}: they look more like {best}. Correct signal.modulation, or give the "
            "sent symbols as signal.reference."
        )
