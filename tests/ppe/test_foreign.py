"""Profiles from what another receiver's DSP has left: symbols from the simulated transceiver, and two-sample output."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.ndimage import uniform_filter1d

import rxdsp
from rxdsp.link import beta2_ps2
from rxdsp.monitor.averager import Averager
from rxdsp.ppe.fit.equations.foreign_dsp import SlowMatrix, SlowPhase
from rxdsp.sim import transceiver
from rxdsp.sim.bench import Bench
from rxdsp.sim.source import simulate
from tests.dsp.signals import noise
from tests.links import LOSS_KM, SHORT_SAMPLE, assert_true_to, config_in, error_db, measure, parts, rms, through_stages

SYMBOLS = (
    "capture.kind='symbols'",
    "ppe.step_km=4",
    "simulation.samples=65536",
    "simulation.pattern_symbols=65536",
    "simulation.linewidth_hz=1e5",
    "simulation.snr_db=25",
    SHORT_SAMPLE,
)
ONE_OF_TWO = "simulation.transceiver.saves_one_polarisation=true"


def bias_db(profile, truth):
    return np.average(error_db(profile, truth), weights=profile.sigma_db**-2)


def assert_unbiased(profile, truth, rms_db, limit_db=0.05):
    assert profile.warnings == parts(profile) == []
    assert abs(bias_db(profile, truth)) < limit_db
    assert rms(error_db(profile, truth)) < rms_db
    assert 0.6 < rms(error_db(profile, truth) / profile.sigma_db) < 1.5


@pytest.mark.parametrize("window", [16, 128, 1024])
def test_another_carrier_recovery_does_not_bias_the_profile(tmp_path, window):
    profile, truth = measure(tmp_path, *SYMBOLS, f"simulation.transceiver.carrier_symbols={window}")
    assert_unbiased(profile, truth, 0.15)
    assert_true_to(profile, truth, 0.15)


def test_a_datasheets_error_is_in_the_sigmas_until_the_removed_dispersion_is_given(tmp_path):
    off = (*SYMBOLS, "simulation.dispersion_scale=1.02", "simulation.snr_db=20")
    for told, most_km in (([], 1.5), ([f"capture.dispersion_removed_ps_nm={1.02 * 17 * 84}"], 0.3)):
        profile, _ = measure(tmp_path, *off, told=told)
        (loss,), span = (event for event in profile.events if event["kind"] == "loss"), profile.spans[0]
        assert abs(loss["z_km"] - LOSS_KM) / 2.5 < loss["z_sigma_km"] < most_km
        assert abs(span["launch_dbm"] - 11) < 2.5 * span["launch_sigma_db"]
        assert abs(span["loss_db_per_km"] - 0.2) < 2.5 * span["loss_sigma_db_per_km"]


def test_decisions_serve_as_the_reference(tmp_path):
    assert_unbiased(*measure(tmp_path, *SYMBOLS, told=["signal.reference='decisions'"]), 0.15)


def test_the_other_sign_of_q_gives_the_same_profile(tmp_path):
    plain, _ = measure(tmp_path, *SYMBOLS, "simulation.captures=1")
    other, _ = measure(tmp_path, *SYMBOLS, "simulation.captures=1", "simulation.transceiver.conjugate=true")
    assert (plain.receiver["conjugate_symbols"], other.receiver["conjugate_symbols"]) == (False, True)
    np.testing.assert_allclose(other.power_dbm, plain.power_dbm, atol=0.01)


def test_one_saved_polarisation_of_two_gives_the_power_of_both(tmp_path):
    assert_unbiased(*measure(tmp_path, *SYMBOLS, ONE_OF_TWO, told=["signal.polarisations=2"]), 0.4, limit_db=0.1)


def test_so_do_two_channels_of_a_scope(tmp_path):
    plain = ("ppe.step_km=4", "simulation.scramble=false", "simulation.dgd_ps=0", "simulation.pattern_symbols=65536")
    simulated = simulate(config_in(tmp_path, *plain))
    told = config_in(tmp_path, *plain, "capture.sample_rate_gsps=256", "signal.polarisations=2")
    profile = rxdsp.estimate(told, [capture.samples[:2] for capture in simulated.captures])
    assert_unbiased(profile, simulated.truth, 0.3, limit_db=0.1)


def test_the_shipped_config_reads_a_file_that_is_laid_out_as_the_real_fibres(tmp_path):
    """Five records of X in columns, beside their bits, with every 51st symbol a pilot that the bits lack."""
    shutil.copy(Path(__file__).parents[2] / "pipeline_configs/real-fibre.toml", tmp_path)
    rng = np.random.default_rng(0)
    levels = rng.integers(8, size=(2, 2, 16320))
    sent = (2 * levels[:, 0] - 7) + 1j * (2 * levels[:, 1] - 7)
    sent[:, ::51] = rng.choice([-3, 3], (2, 320, 2)) @ [1, 1j]
    bits = [(axis ^ axis >> 1) >> shift & 1 for axis in levels[0] for shift in (2, 1, 0)]
    simulated = ["simulation={samples=16000, launch_dbm=11, snr_db=22}", ONE_OF_TWO]
    bench = Bench(rxdsp.load_config(tmp_path / "real-fibre.toml", simulated), sent)
    records = [[1, 1j] @ bench.capture(number).samples for number in range(5)]
    path = tmp_path / "DP_64QAM_80_GBd_P=11dBm.mat"
    savemat(path, {"rxsignal": np.transpose(records), "bits": np.transpose(bits)})
    profile = rxdsp.estimate(tmp_path / "real-fibre.toml", path)
    (span,) = profile.spans
    assert (profile.captures_used, profile.events) == (5, [])
    assert abs(span["launch_dbm"] - 11) < 3 * span["launch_sigma_db"] < 0.6
    assert abs(span["loss_db_per_km"] - 0.2) < 3 * span["loss_sigma_db_per_km"] < 0.03


def test_one_polarisation_is_taken_for_the_only_one_only_if_the_config_says_so(tmp_path):
    config = config_in(tmp_path, *SYMBOLS, ONE_OF_TWO, "simulation.captures=1")
    simulated = simulate(config)
    np.save(tmp_path / "x.npy", np.load(tmp_path / "sent.npy")[0])
    told = (*SYMBOLS, "signal.reference='x.npy'")
    with pytest.raises(rxdsp.RxdspError, match=r"set signal\.polarisations = 2"):
        rxdsp.estimate(config_in(tmp_path, *told), simulated.captures)
    profile = rxdsp.estimate(config_in(tmp_path, *told, "signal.polarisations=1"), simulated.captures)
    assert bias_db(profile, simulated.truth) == pytest.approx(10 * np.log10(4 / 9), abs=0.3)


def test_noise_that_repeats_with_the_pattern_does_not_shrink_the_sigmas(tmp_path):
    """At this SNR the unsaved polarisation's Kerr effect is most of the noise, and it is the same in every period."""
    quiet = (*SYMBOLS, ONE_OF_TWO, "simulation.snr_db=35", "simulation.pattern_symbols=16384")
    profile, truth = measure(tmp_path, *quiet, told=["signal.polarisations=2"])
    assert 0.6 < rms(error_db(profile, truth) / profile.sigma_db) < 1.5


def test_a_transmitter_that_compresses_does_not_tilt_the_first_span(tmp_path):
    worn = ("simulation.launch_dbm=6", "simulation.snr_db=35", "simulation.transmitter={compression=0.02,droop_db=3}")
    profile, truth = measure(tmp_path, *SYMBOLS, *worn)
    assert abs(error_db(profile, truth)[0]) < 3 * profile.sigma_db[0] < 0.2
    assert profile.spans[0]["loss_db_per_km"] == pytest.approx(0.2, abs=0.005)


def test_the_profile_is_the_same_behind_any_window_and_true_at_high_power(tmp_path):
    bright = (*SYMBOLS, "simulation.captures=1", "simulation.launch_dbm=13", "simulation.snr_db=40")
    (short, truth), (long, _) = (
        measure(tmp_path, *bright, f"simulation.transceiver.carrier_symbols={window}") for window in (16, 1024)
    )
    assert short.warnings == long.warnings == []
    assert [bias_db(short, truth), bias_db(long, truth)] == pytest.approx([0, 0], abs=0.02)


def test_the_long_steps_behind_a_matched_filter_do_not_raise_a_spans_first_cell(tmp_path):
    narrow = ("signal.baud_gbd=64", "signal.roll_off=0.05", "ppe.step_km=5.5", "simulation.losses=[]")
    config = config_in(tmp_path, *SYMBOLS, *narrow, "simulation.captures=1", "simulation.snr_db=40")
    simulated, averager = simulate(config), Averager(config)
    averager.add(through_stages(config, simulated.captures[0]))
    live = averager.analyse(averager.snapshot(), final=False)
    assert error_db(live, simulated.truth)[[0, 8]] == pytest.approx([0, 0], abs=0.04)


def test_y_is_put_back_beside_x_but_a_second_record_of_x_is_not_taken_for_it(tmp_path):
    config = config_in(tmp_path, *SYMBOLS)
    simulated = simulate(config)
    first, second = (capture.samples for capture in simulated.captures)
    assert_unbiased(
        rxdsp.estimate(config, np.vstack([first[:2], np.roll(first[2:], 300, axis=1)])), simulated.truth, 0.2
    )
    with pytest.raises(rxdsp.RxdspError, match="did not share the fibre at the same time"):
        rxdsp.estimate(config, np.vstack([first[:2], second[:2]]))


def test_pilots_that_the_reference_lacks_go_through_the_model(tmp_path):
    config = config_in(tmp_path, *SYMBOLS)
    simulated, sent = simulate(config), np.load(tmp_path / "sent.npy")
    sent[:, ::32] = sent[:, 1::32]
    np.save(tmp_path / "sent.npy", sent)
    assert_unbiased(rxdsp.estimate(config, simulated.captures), simulated.truth, 0.15)


@pytest.mark.parametrize("window", [16, 201])
def test_output_at_two_samples_per_symbol_is_not_biased_either(tmp_path, window):
    plain = ("simulation.sample_rate_gsps=192", "simulation.scope={}", "simulation.offset_ghz=0", "simulation.dgd_ps=0")
    plain += ("simulation.scramble=false", "simulation.linewidth_hz=1e5", "ppe.step_km=4", "simulation.samples=131072")
    config = config_in(tmp_path, *plain)
    simulated, sent = simulate(config), np.load(tmp_path / "sent.npy")
    removed_ps_nm = config.link.dispersion_ps_nm

    def recovered(lanes):
        """The carrier comes from a moving sum against the sent symbols, where a correlation finds them."""
        field = transceiver.matched(lanes[0::2] + 1j * lanes[1::2], 96e9, 0.1, beta2_ps2(removed_ps_nm, 193.4), 0)
        stuffed = np.kron(sent, [1, 0])
        lags = np.fft.ifft(np.fft.fft(field[0, 4096 : 4096 + 2048], stuffed.shape[1]).conj() * np.fft.fft(stuffed[0]))
        known = stuffed.take(abs(lags).argmax() - 4096 + np.arange(field.shape[1]), axis=1, mode="wrap")
        return field * np.exp(-1j * np.angle(uniform_filter1d(field * known.conj(), 2 * window)))

    told = config_in(
        tmp_path, *plain, "capture.sample_rate_gsps=192", f"capture.dispersion_removed_ps_nm={removed_ps_nm}"
    )
    profile = rxdsp.estimate(told, [recovered(capture.samples) for capture in simulated.captures])
    assert_unbiased(profile, simulated.truth, 0.2)


def test_a_scopes_samples_at_the_symbol_rate_are_measured_once_their_kind_is_given(tmp_path):
    slow = ("ppe.step_km=4", "simulation.sample_rate_gsps=96", "simulation.samples=65536")
    simulated = simulate(config_in(tmp_path, *slow))
    with pytest.raises(rxdsp.RxdspError, match=r'capture\.kind = "symbols"; for a scope'):
        rxdsp.estimate(config_in(tmp_path, *slow), simulated.captures)
    told = config_in(tmp_path, *slow, "capture.sample_rate_gsps=96", "capture.kind='samples'")
    assert abs(bias_db(rxdsp.estimate(told, simulated.captures), simulated.truth)) < 0.05


def test_the_slow_phase_is_the_least_squares_fit_of_a_broken_line():
    sent, field = noise(0, 1, 2, 64), noise(1, 1, 2, 64)
    hats = np.array([np.interp(np.arange(64), np.arange(0, 65, 8), corner) for corner in np.eye(9)])
    for row in range(2):
        basis = (1j * hats * sent[0, row]).astype("c16")
        sizes = np.linalg.lstsq(basis.view(float).T, field[0, row].astype("c16").view(float))[0]
        np.testing.assert_allclose(SlowPhase(sent, 8).fitted(field)[0, row], sizes @ basis, atol=2e-3)


def test_the_slow_matrix_is_the_least_squares_fit_in_each_run():
    sent, field = noise(0, 1, 2, 64), noise(1, 1, 2, 64)
    for run in (slice(32), slice(32, 64)):
        matrix = np.linalg.lstsq(sent[0, :, run].T, field[0, :, run].T)[0].T
        np.testing.assert_allclose(SlowMatrix(sent, 32).fitted(field)[0, :, run], matrix @ sent[0, :, run], atol=1e-4)
