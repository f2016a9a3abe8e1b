"""Light that the reference does not explain, told from noise. It shows a wrong reference whatever made it wrong."""

import numpy as np
from scipy import fft
from scipy.linalg import eigvalsh

from rxdsp.dsp import fourier
from rxdsp.dsp.recovery.quality import fit_bands
from rxdsp.link import Array
from rxdsp.modulation import mirrored, rrc_response

SKIRT_BANDS, MIN_BINS = 8, 48
SIGMAS = 4.0
POINTS = 256
# A receiver's roll-off makes the noise up to this much denser within the signal's band than just beside it.
MAX_NOISE_STEP = 4.0


def unexplained_symbols(field: Array, sent: Array, roll_off: float) -> Array | None:
    """The power of the symbols in each polarisation that are not in `sent`, over that of those that are.

    Pulses put each symbol into both skirts of the spectrum, one symbol rate apart. Noise, filtered or not, and
    distortion that dispersion has smeared do not. So what is left of the skirts, E, once a linear filter on `sent` has
    explained S, gives |sum E(f) conj E(f - B)| / sum |S(f) S(f - B)|. The Kerr term of the first kilometres is not
    smeared yet, so it is fitted too. None if the skirts are too narrow. `field` and `sent` are aligned, (polarisations,
    samples).
    """
    count = field.shape[1] // 2
    bands = min(SKIRT_BANDS, int(roll_off * count) // MIN_BINS)
    if not bands:
        return None
    width = int(roll_off * count) // bands * bands
    upper = count // 2 - width // 2 + np.arange(width)
    got, known, power = fourier.fft(field), fourier.fft(sent), np.mean(abs(sent) ** 2, axis=0)
    known = np.concatenate([known, mirrored(known), fourier.fft(sent * (power - 1.5 * power.mean()))])
    explained = [fit_bands(got[:, bins], known[:, bins], bands)[1] for bins in (upper, upper - count)]
    weight = rrc_response(upper / count, roll_off) * rrc_response(upper / count - 1, roll_off)
    left = (got[:, upper] - explained[0]) * (got[:, upper - count] - explained[1]).conj() * weight
    shared, sigma = abs(left.sum(axis=1)), np.linalg.norm(left, axis=1)
    return np.asarray(shared * (shared > SIGMAS * sigma) / np.sum(abs(explained[0] * explained[1]) * weight, axis=1))


def _spectra(field: Array) -> tuple[Array, Array]:
    """Spectra of short blocks, as (rows, blocks, bins), and the bins' distances from the carrier in symbol rates."""
    blocks = field[:, : min(field.shape[1] // POINTS, 256) * POINTS].reshape(len(field), -1, POINTS)
    return fourier.fft(blocks * np.hanning(POINTS).astype(np.float32)), abs(fft.fftfreq(POINTS, 0.5))


def _within_and_beside(power: Array, f_baud: Array, roll_off: float) -> tuple[Array, Array]:
    """The mean of a density (..., bins) within the signal's band, and just beside it."""
    edge = min((1 + roll_off) / 2 + 0.02, 0.93)
    return power[..., f_baud < 0.4].mean(axis=-1), power[..., (f_baud > edge) & (f_baud < edge + 0.06)].mean(axis=-1)


def beyond_noise(field: Array, snr_db: Array, roll_off: float) -> Array:
    """What is left in each polarisation's band, over what is explained, less all that the noise beside it allows."""
    spectra, f_baud = _spectra(field)
    left = 10 ** (-snr_db / 10)
    within, beside = _within_and_beside(np.mean(abs(spectra) ** 2, axis=1), f_baud, roll_off)
    return np.asarray(left - MAX_NOISE_STEP * (1 + left) * beside / within)


def weaker_polarisation(fields: Array, roll_off: float) -> float:
    """The power in the weaker of two polarisations over that in the stronger, within the signal's band.

    It is 0 where the weaker lacks the band's edge: that is noise, however the scope's channels are scaled.
    """
    spectra, f_baud = _spectra(fields)
    coherency = np.einsum("pbk,qbk->pqk", spectra, spectra.conj()).astype(complex)
    within, beside = _within_and_beside(coherency, f_baud, roll_off)
    weak_step, strong_step = eigvalsh(within, beside + 1e-6 * np.trace(within).real * np.eye(2))
    # Frequency by frequency, since PMD spreads one polarisation over both.
    weak, strong = np.linalg.eigvalsh(coherency[..., f_baud < 0.4].transpose(2, 0, 1)).sum(axis=0)
    return 0.0 if weak_step < 1.5 < strong_step / 2 else float(weak / strong)
