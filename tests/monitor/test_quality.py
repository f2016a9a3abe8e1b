"""The nonlinear SNR and the advice on launch powers, against what a receiver meets in the simulator."""

import numpy as np
import pytest

import rxdsp
from rxdsp.monitor.remarks.quality import best_change_db
from rxdsp.sim.source import simulate
from tests.links import config_in, through_stages

LINK = ("simulation.launch_dbm=[11, 8]", "simulation.loss_db_per_km=[0.3, 0.4]", "simulation.step_km=0.5")
NOISY = (*LINK, "simulation.snr_db=27", "simulation.noise_figure_db=9", "link.noise_figure_db=9")
QUIET = (*LINK, "simulation.snr_db=80", "simulation.linewidth_hz=0", "simulation.scope={}")


def receiver_snr_db(folder, *overrides):
    config = config_in(folder, *overrides, "simulation.captures=1")
    return np.mean(through_stages(config, simulate(config).captures[0]).meta["quality"]["snr_db"])


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    config = config_in(folder := tmp_path_factory.mktemp("quality"), *NOISY)
    return folder, rxdsp.estimate(config, simulate(config).captures)


def test_the_nonlinear_snr_is_that_of_a_link_with_no_noise(measured):
    folder, profile = measured
    assert profile.quality["nonlinear_snr_db"] == pytest.approx(receiver_snr_db(folder, *QUIET), abs=0.2)
    assert profile.quality["snr_db"] == pytest.approx(np.mean(profile.receiver["snr_db"]), abs=0.2)
    first, second = (span["nonlinear_share"] for span in profile.spans)
    assert first + second == pytest.approx(1) and first > 2 * second > 0


def test_the_advised_launch_gains_what_was_forecast(measured):
    folder, profile = measured
    best_dbm = [span["best_launch_dbm"] for span in profile.spans]
    gain_db = receiver_snr_db(folder, *NOISY, f"simulation.launch_dbm={best_dbm}") - receiver_snr_db(folder, *NOISY)
    assert gain_db > 1 and profile.quality["best_gain_db"] == pytest.approx(gain_db, abs=0.3)
    assert "Neighbouring channels" in profile.summary() and "9.0 dB (as configured)" in profile.summary()


def test_at_its_best_each_span_has_twice_its_distortion_in_amplifier_noise():
    amplified, own = np.array([1e-3, 5e-2, 2e-6]), np.array([1e-2, 1e-4, 3e-3])
    x = 10 ** (best_change_db(amplified, np.diag(own)) / 10)
    assert amplified / x == pytest.approx(2 * own * x**2, rel=1e-3)
