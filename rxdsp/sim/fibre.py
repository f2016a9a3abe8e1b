"""Split-step propagation of one period of a field."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np
from scipy import fft

from rxdsp.dsp import fourier
from rxdsp.link import Array, dispersion_phase_rad, phasor
from rxdsp.sim.elements import Element
from rxdsp.sim.truth import Stretch

MISMATCH_PER_STEP_RAD = 0.5
KERR_PER_STEP_RAD = 0.02


def automatic_step_km(stretch: Stretch, band_hz: float, channels: float) -> float:
    """Short against both the four-wave-mixing phase mismatch in the band, |b2| (pi B)^2, and the Kerr phase.

    The second is the nonlinear phase-rotation rule (Sinkin et al., J. Lightwave Technol. 21, 2003).
    """
    mismatch_rad_km = abs(stretch.beta2_ps2_km) * (math.pi * band_hz * 1e-12) ** 2
    kerr_rad_km: float = stretch.gamma_per_w_km * channels * 10 ** (stretch.start_dbm / 10 - 3)
    return 1 / max(mismatch_rad_km / MISMATCH_PER_STEP_RAD, kerr_rad_km / KERR_PER_STEP_RAD, 0.5)


def _kerr(spectrum: Array, phase_rad: float) -> Array:
    """The spectrum (polarisations, points) of u exp(j phase |u|^2), with |u|^2 summed over polarisations."""
    field = np.ascontiguousarray(fourier.ifft(spectrum, overwrite_x=True), np.complex64)
    angle = np.square(field.view(np.float32)).sum(axis=0)
    angle = (angle[::2] + angle[1::2]) * np.float32(phase_rad)
    turn = np.empty(angle.shape, np.complex64)
    turn.real, turn.imag = np.cos(angle), np.sin(angle)
    field *= turn
    return fourier.fft(field, overwrite_x=True)


def propagate(
    spectrum: Array,
    rate_hz: float,
    stretches: Iterable[Stretch],
    band_hz: float,
    step_km: float | None = None,
    elements: Iterable[Element] = (),
) -> Array:
    """The spectrum (polarisations, points) after the link, by the symmetric split-step method.

    Solves du/dz = -j (b2 / 2) u'' + (b3 / 6) u''' + j g P(z) |u|^2 u (Agrawal, Nonlinear Fiber Optics, ch. 2),
    with g = gamma for one polarisation and 8/9 gamma for two (Manakov). Losses and gains are all in P(z), so u
    keeps its power: 1 for each WDM channel. Each of the `elements` lies on an end of a stretch.
    """
    spectrum = np.array(spectrum, np.complex64)
    f_hz = fft.fftfreq(spectrum.shape[-1], 1 / rate_hz)
    channels = float(np.sum(abs(spectrum) ** 2, dtype=float)) / spectrum.shape[-1] ** 2
    manakov = 8 / 9 if len(spectrum) == 2 else 1.0
    waiting = deque(elements)
    for part in stretches:
        while waiting and waiting[0].z_km <= part.start_km + 1e-9:
            spectrum = waiting.popleft().act(spectrum, f_hz)
        length_km = part.end_km - part.start_km
        steps = math.ceil(length_km / (step_km or automatic_step_km(part, band_hz, channels)))
        phase_rad = dispersion_phase_rad(f_hz, part.beta2_ps2_km, part.beta3_ps3_km) * (length_km / steps)
        half, whole = phasor(phase_rad / 2), phasor(phase_rad)
        energies_w_km = 1e-3 * np.diff(part.integral_mw_km(np.linspace(part.start_km, part.end_km, steps + 1)))
        for index, energy in enumerate(energies_w_km):
            spectrum *= whole if index else half
            spectrum = _kerr(spectrum, manakov * part.gamma_per_w_km * energy)
        spectrum *= half
    for element in waiting:
        spectrum = element.act(spectrum, f_hz)
    return spectrum
