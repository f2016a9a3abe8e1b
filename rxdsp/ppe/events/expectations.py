"""What is expected of a span before the data. These are judgements, and matter only where the data cannot decide."""

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.model.ties import DCF_DB_PER_KM

# That a span holds one. A gain inside a span is a splice into fibre of a larger gamma, or an unlisted amplifier.
LOSS_CHANCE, GAIN_CHANCE = 0.2, 0.01
BACKWARD_PUMP_CHANCE, FORWARD_PUMP_CHANCE, BOTH_PUMPS_CHANCE = 0.04, 0.01, 0.01
# A size is Gaussian, with the relative width SIZE_SPREAD, about one of these means. They have the SIZE_SHARES.
STEPS_DB, PUMPS_DB = np.array([0.3, 0.6, 1.1, 2.0, 3.5, 6.0]), np.array([2.0, 3.5, 5.5, 8.0, 12.0, 17.0])
SIZE_SHARES, SIZE_SPREAD = np.array([0.2, 0.25, 0.25, 0.17, 0.1, 0.03]), 0.3
# Rows of (share, mean, sigma) in dB/km: transmission fibre near 1550 nm, and lossier fibre or wavelengths.
ATTENUATIONS = np.array([(0.9, 0.19, 0.025), (0.07, 0.3, 0.06), (0.03, 0.5, 0.15)])
DCF_SIGMA = 0.1
# No silica fibre loses less.
LEAST_DB_PER_KM = 0.14


def ln_attenuation_density(db_per_km: Array, variances: Array, is_dcf: Array) -> Array:
    """The logarithm of the prior density at estimates with those variances, summed over the last axis: the spans."""
    shares, means, sigmas = ATTENUATIONS.T
    means, sigmas = np.where(is_dcf[:, None], DCF_DB_PER_KM, means), np.where(is_dcf[:, None], DCF_SIGMA, sigmas)
    spread = variances[..., None] + sigmas**2
    terms = np.log(shares) - ((db_per_km[..., None] - means) ** 2 / spread + np.log(spread)) / 2
    return np.asarray(np.logaddexp.reduce(terms, axis=-1).sum(axis=-1))
