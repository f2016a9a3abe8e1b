"""Which symbol of Y left the transmitter with which of X.

Behind PMD, a blind equaliser may give Y any whole number of symbols late. The linear field cannot tell that from DGD,
but a profile would lose the Kerr effect between the polarisations, and read 0.6 dB low.
"""

import numpy as np
from scipy import fft

from rxdsp.dsp import fourier
from rxdsp.dsp.decisions.pilots import folded_power
from rxdsp.link import Array, dispersion_phase_rad, phasor

MAX_SYMBOLS = 6
FIRST_SAMPLES, MOST_SAMPLES = 1 << 16, 1 << 19
# By how many sigmas of a difference the Kerr effect must prefer another delay. And lags that hold only noise.
CLEAR_SIGMAS, NOISE_LAGS = 4.0, slice(200, 1200)


def by_pilots(soft: Array) -> int | None:
    """How late the pilots are in the second row of `soft`. None with none, or if that is more than PMD can do."""
    if (folded := folded_power(soft.real**2 + soft.imag**2)) is None:
        return None
    period, (x, y) = folded.shape[1], folded.argmax(axis=1).tolist()
    late = (y - x + period // 2) % period - period // 2
    return late if abs(late) <= MAX_SYMBOLS else None


def by_kerr_effect(
    residual: Array, sent: Array, baud_hz: float, beta2s: Array, step: int, expected: int | None
) -> int | None:
    """How late the second row is, in multiples of `step` samples: as `expected`, unless another is clearly likelier.

    Both are waveforms (2, samples). With nothing expected, more of them is taken while the answer is unclear, and it
    may stay None. `beta2s`, in ps^2, are places near the start of the link, where PMD has not yet parted X from Y.
    """
    delays = np.arange(-MAX_SYMBOLS, MAX_SYMBOLS + 1)
    for most in (FIRST_SAMPLES, MOST_SAMPLES):
        count = fourier.smooth_below(min(most, sent.shape[1]))
        correlation = _cross_phase(residual[:, :count], sent[:, :count], baud_hz, beta2s)
        sigmas = correlation[delays * step] / (np.sqrt(2) * correlation[NOISE_LAGS].std() + 1e-30)
        rivals = np.sort(sigmas)[-2] if expected is None else sigmas[expected + MAX_SYMBOLS]
        if sigmas.max() - rivals > CLEAR_SIGMAS:
            return int(delays[sigmas.argmax()])
        if expected is not None or count > sent.shape[1] // 2:
            break
    if expected is None and sigmas.max() - sigmas[MAX_SYMBOLS] > CLEAR_SIGMAS:  # It lies between two.
        return int(delays[sigmas.argmax()])
    return expected


def _cross_phase(residual: Array, sent: Array, baud_hz: float, beta2s: Array) -> Array:
    """At each lag of Y, the correlation of each polarisation's phase Im(conj(A) r) with the other's power |A|^2."""
    spectra, f_hz = fourier.fft(np.array([sent, residual])), fft.fftfreq(sent.shape[1], 0.5 / baud_hz)
    total = np.zeros(sent.shape[1] // 2 + 1, complex)
    for beta2 in beta2s:
        field, rest = fourier.ifft(spectra * phasor(dispersion_phase_rad(f_hz, beta2)))
        power, phase = fft.rfft(field.real**2 + field.imag**2), fft.rfft((field.conj() * rest).imag)
        total += power[1] * phase[0].conj() + phase[1] * power[0].conj()
    return np.asarray(fft.irfft(np.r_[0, total[1:]], sent.shape[1]))
