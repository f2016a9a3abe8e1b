"""Which symbol of Y left the transmitter with which of X.

Behind PMD, a blind equaliser may give Y any whole number of symbols late. The linear field cannot tell that from DGD,
but a profile would lose the Kerr effect between the polarisations. So each delay gets a likelihood, from the DGD that
it implies, from pilots and from that Kerr effect.
"""

import numpy as np
from scipy import fft
from scipy.special import softmax

from rxdsp.dsp import fourier
from rxdsp.dsp.decisions.pilots import PILOT_NATS, folded_power
from rxdsp.dsp.decisions.response import Response
from rxdsp.link import Array, dispersion_phase_rad, phasor

DELAYS = np.arange(-6, 7)
# Of the response. With fewer, two of DELAYS would turn it alike from one to the next. And a DGD that counts as none.
BANDS, LEAST_DGD = 16, 0.05
# The samples and places of each look at the Kerr effect, until one leaves less doubt than SURE. PMD blurs later places.
LOOKS, SURE = ((1 << 16, 4), (1 << 19, 4), (1 << 19, 12), (1 << 19, None)), 0.01
# That blur, and not noise, limits a stronger peak. It overrules pilots only where it has under 60 % of its height.
MOST_SIGMAS = 7.0
NOISE_LAGS = slice(200, 1200)


def by_dgd(response: Response) -> Array:
    """The log prior of each of DELAYS: a DGD vector of unknown scale has a density of 1 / DGD^3.

    From one band to the next, df away, the response turns by a matrix with |trace| = 2 cos(pi DGD df).
    """
    x, y = np.sum(response.matrices[:-1].conj() * response.matrices[1:], axis=1).T
    df_baud = response.f_baud[1] - response.f_baud[0]
    cosines = abs(x + np.outer(np.exp(-2j * np.pi * df_baud * DELAYS), y)) / 2
    dgd_squared = np.mean(np.arccos(np.minimum(cosines, 1)) ** 2, axis=1) / (np.pi * df_baud) ** 2
    return np.asarray(-1.5 * np.log(dgd_squared + LEAST_DGD**2))


def by_pilots(soft: Array) -> Array | None:
    """The log odds of each of DELAYS, from the pilots in the two rows of `soft`. None unless they lie within those."""
    if (folded := folded_power(soft.real**2 + soft.imag**2)) is None:
        return None
    meet = (np.diff(folded.argmax(axis=1)) - DELAYS) % folded.shape[1] == 0
    return np.asarray(PILOT_NATS * meet) if meet.any() else None


def with_kerr_effect(log_prior: Array, residual: Array, sent: Array, baud_hz: float, beta2s: Array, step: int) -> Array:
    """The chance of each of DELAYS, which count `step` samples. A correlation of z sigmas adds z^2 / 2 to its prior.

    Both fields are waveforms (2, samples). `beta2s`, in ps^2, are places near the start of the link, where PMD has not
    yet parted X from Y.
    """
    for samples, places in LOOKS:
        count = fourier.smooth_below(min(samples, sent.shape[1]))
        correlation = _cross_phase(residual[:, :count], sent[:, :count], baud_hz, beta2s[:places])
        sigmas = correlation[DELAYS * step] / (correlation[NOISE_LAGS].std() + 1e-30)
        sigmas = np.maximum(sigmas, 0) / max(sigmas.max() / MOST_SIGMAS, 1)
        chances = softmax(log_prior + sigmas**2 / 2)
        if chances.max() > 1 - SURE:
            break
    return np.asarray(chances)


def _cross_phase(residual: Array, sent: Array, baud_hz: float, beta2s: Array) -> Array:
    """At each lag of Y, the correlation of each polarisation's phase Im(conj(A) r) with the other's power |A|^2."""
    spectra, f_hz = fourier.fft(np.array([sent, residual])), fft.fftfreq(sent.shape[1], 0.5 / baud_hz)
    total = np.zeros(sent.shape[1] // 2 + 1, complex)
    for beta2 in beta2s:
        field, rest = fourier.ifft(spectra * phasor(dispersion_phase_rad(f_hz, beta2)))
        power, phase = fft.rfft(field.real**2 + field.imag**2), fft.rfft((field.conj() * rest).imag)
        total += power[1] * phase[0].conj() + phase[1] * power[0].conj()
    return np.asarray(fft.irfft(np.r_[0, total[1:]], sent.shape[1]))
