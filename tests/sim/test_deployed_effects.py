"""The simulator's deployed links and worn transmitters, against the definitions of what they model."""

import numpy as np
import pytest

from rxdsp.config.simulation import TransmitterSettings
from rxdsp.errors import ConfigError
from rxdsp.modulation import pulse_spectrum, random_symbols
from rxdsp.sim.bench import Bench
from rxdsp.sim.elements import elements_of
from rxdsp.sim.source import simulate
from rxdsp.sim.transmitter import modulate, on_subcarriers, unit_power
from rxdsp.sim.truth import true_link
from tests.links import config_in

F_HZ = np.linspace(-96e9, 96e9, 1921)


def jones(folder, setting, seed=0, f_hz=F_HZ):
    """The product of all elements, (frequencies, 2, 2)."""
    config, rng = config_in(folder, setting), np.random.default_rng(seed)
    columns = [np.outer(unit, np.ones(len(f_hz))).astype(np.complex64) for unit in np.eye(2)]
    for element in elements_of(config.simulation, true_link(config, []), 96e9, rng, rng):
        columns = [element.act(column, f_hz) for column in columns]
    return np.transpose(columns)


def test_pmd_has_its_mean_dgd(tmp_path):
    dgds_ps = []
    for seed in range(150):
        low, high = jones(tmp_path, "simulation.pmd_ps_sqrt_km=0.3", seed, np.array([0, 1e9]))
        dgds_ps.append(np.ptp(np.angle(np.linalg.eigvals(high @ np.linalg.inv(low)))) / (2e-3 * np.pi))
    assert np.mean(dgds_ps) == pytest.approx(0.3 * np.sqrt(84), rel=0.1)


def test_pdl_has_its_ratio_and_keeps_the_mean_power(tmp_path):
    transmissions = np.linalg.svd(jones(tmp_path, "simulation.pdl=[{z_km=3, pdl_db=2}]")[0], compute_uv=False) ** 2
    assert (transmissions[0] / transmissions[1], transmissions.mean()) == pytest.approx((10**0.2, 1), rel=1e-4)


def test_a_filter_is_6_db_down_at_the_ends_of_its_slot(tmp_path):
    gain = abs(jones(tmp_path, "simulation.filters=[{z_km=44, width_ghz=110, offset_ghz=5}]")[:, 0, 0])
    assert F_HZ[gain > gain.max() / 2][[0, -1]] == pytest.approx([-50e9, 60e9], abs=0.11e9)


def test_an_echo_has_its_level_and_delay(tmp_path):
    copy = jones(tmp_path, "simulation.echoes=[{z_km=9, level_db=-20, delay_ns=2}]") - np.eye(2)
    assert np.sum(abs(copy[0]) ** 2) / 2 == pytest.approx(0.01, rel=1e-3)
    assert np.angle(np.vdot(copy[0], copy[1])) == pytest.approx(-2 * np.pi * 0.2, abs=1e-3)


def test_a_pump_adds_its_on_off_gain_mostly_near_the_end(tmp_path):
    pumped, plain = (true_link(config_in(tmp_path, f"simulation.raman_gain_db=[{db}, 0]"), []) for db in (8, 0))
    z_km = np.array([0, 22, 43.999, 60])
    start, middle, end, beyond = pumped.power_dbm(z_km) - plain.power_dbm(z_km)
    assert (start, end, beyond) == pytest.approx((0, 8, 0), abs=0.01) and 1 < middle < 3


def test_a_forward_pump_is_a_backward_one_turned_round(tmp_path):
    keys = "forward_raman_gain_db=[8, 0]", "raman_gain_db=[8, 0]", "raman_gain_db=0"
    z_km = np.array([0.001, 10, 22, 34, 43.999])
    forward, backward, plain = (true_link(config_in(tmp_path, f"simulation.{key}"), []).power_dbm(z_km) for key in keys)
    assert forward - plain == pytest.approx(8 - (backward - plain)[::-1], abs=0.02)


def test_few_bits_add_a_twelfth_of_a_step_squared():
    sent = unit_power(pulse_spectrum(random_symbols("16qam", (2, 4096), np.random.default_rng(0)), 0.1, 16384))
    error = modulate(sent, 4e9, 1e9, TransmitterSettings(bits=5, clip_rms=3.2)) - sent
    assert np.sum(abs(error) ** 2) / np.sum(abs(sent) ** 2) == pytest.approx(0.2**2 / 12, rel=0.05)


def test_subcarriers_fill_the_band_with_notches_between_them():
    symbols = random_symbols("qpsk", (2, 4096), np.random.default_rng(0))
    power = np.fft.fftshift(np.sum(abs(np.fft.fft(on_subcarriers(symbols, 2, 0.1, 8192))) ** 2, axis=0))
    level = {f: power[round(4096 * (1 + f)) - 20 :][:40].mean() for f in (-0.3, 0, 0.3, 0.6)}
    assert max(level[0], level[0.6]) < 0.02 * min(level[-0.3], level[0.3])


def test_frames_begin_with_a_tone(tmp_path):
    frames = Bench(config_in(tmp_path, "simulation.frame={symbols=2048, tone_symbols=64}")).pattern.reshape(8, -1)
    assert len(np.unique(frames[:, :64])) == 1 and len(np.unique(frames[:, 64:])) == 16


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("simulation.pdl=[{z_km=90, pdl_db=1}]", "simulation.pdl: z_km = 90 is not inside the link"),
        ("simulation.subcarriers=4", "signal.reference_rate_gsps"),
    ],
)
def test_what_cannot_be_simulated_is_refused(tmp_path, setting, message):
    with pytest.raises(ConfigError, match=message):
        simulate(config_in(tmp_path, setting))
