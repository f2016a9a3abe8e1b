"""The split-step solver, against exact solutions and OptiCommPy."""

import numpy as np
import pytest
from optic.models import channels
from optic.utils import parameters

from rxdsp.link import beta2_ps2
from rxdsp.modulation import pulse_spectrum, random_symbols
from rxdsp.sim.fibre import propagate
from rxdsp.sim.transmitter import unit_power
from rxdsp.sim.truth import Stretch

RATE_HZ, BAND_HZ, GAMMA = 256e9, 70.4e9, 1.3
BETA2 = beta2_ps2(17, 193.1)
T_PS = (np.arange(2048) - 1024) * 1e12 / RATE_HZ


def fibre(length_km=50, dbm=10, loss=0.2, beta2=BETA2, beta3=0, gamma=GAMMA):
    return [Stretch(0, 0, length_km, dbm, loss, beta2, beta3, gamma)]


def through(field, stretches, step_km=None):
    return np.fft.ifft(propagate(np.fft.fft(field), RATE_HZ, stretches, BAND_HZ, step_km))


def signal(polarisations):
    symbols = random_symbols("16qam", (polarisations, 512), np.random.default_rng(3))
    return np.fft.ifft(unit_power(pulse_spectrum(symbols, 0.1, 2048)))


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def test_a_gaussian_pulse_broadens_and_chirps_as_in_the_textbook():
    width = 40**2 - 1j * BETA2 * 50
    expected = 40 / np.sqrt(width) * np.exp(-(T_PS**2) / (2 * width))
    assert relative_error(through(np.exp(-(T_PS[None] ** 2) / (2 * 40**2)), fibre(gamma=0)), expected) < 1e-4


def test_a_positive_slope_delays_a_pulse():
    """The mean delay is b3 L <w^2> / 2, and <w^2> = 1 / (2 T^2) for a Gaussian pulse."""
    power = abs(through(np.exp(-(T_PS[None] ** 2) / (2 * 10**2)), fibre(gamma=0, beta2=0, beta3=2))[0]) ** 2
    assert np.sum(T_PS * power) / power.sum() == pytest.approx(2 * 50 / (4 * 10**2), rel=1e-2)


@pytest.mark.parametrize(("polarisations", "factor"), [(1, 1), (2, 8 / 9)])
def test_without_dispersion_the_kerr_phase_follows_the_effective_length(polarisations, factor):
    field, effective_km = signal(polarisations), (1 - 0.1) / (0.2 * np.log(10) / 10)
    expected = field * np.exp(1j * factor * GAMMA * 0.01 * effective_km * np.sum(abs(field) ** 2, axis=0))
    assert relative_error(through(field, fibre(beta2=0)), expected) < 1e-4


def test_a_soliton_keeps_its_shape():
    """Only if dispersion and the Kerr effect have the right signs against each other."""
    peak_w, pulse = abs(BETA2) / (GAMMA * 20**2), 1 / np.cosh(T_PS[None] / 20)
    after = through(pulse, fibre(100, 10 * np.log10(peak_w * 1e3), loss=0))
    assert relative_error(after, pulse * np.exp(0.5j * GAMMA * peak_w * 100)) < 2e-3


def test_the_automatic_step_gets_the_nonlinear_part_within_one_percent():
    field = signal(2)
    linear = through(field, fibre(gamma=0))
    assert relative_error(through(field, fibre()) - linear, through(field, fibre(), 0.04) - linear) < 0.01


@pytest.mark.parametrize("polarisations", [1, 2])
def test_opticommpy_agrees_on_the_nonlinear_part(polarisations):
    """Physics that others wrote. OptiCommPy is GPL, so it is a development dependency and never the product's."""
    settings, field = parameters(), signal(polarisations)
    vars(settings).update(Ltotal=50, Lspan=50, hz=0.05, alpha=0.2, D=17, gamma=GAMMA, Fc=193.1e12, Fs=RATE_HZ)
    vars(settings).update(amp="ideal", prgsBar=False, nlprMethod=False, saveSpanN=[])
    launched = np.sqrt(0.01) * field.astype(complex)
    theirs = channels.manakovSSF(launched.T, settings).T if polarisations == 2 else channels.ssfm(launched[0], settings)
    linear = through(field, fibre(gamma=0))
    assert relative_error(through(field, fibre()) - linear, theirs / np.sqrt(0.01) - linear) < 0.01
