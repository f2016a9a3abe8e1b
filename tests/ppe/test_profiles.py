"""Whole profiles from simulated captures, against the simulator's truth."""

import re
from dataclasses import replace

import numpy as np
import pytest

import rxdsp
from rxdsp.modulation import shape_pulses
from rxdsp.ppe.fit import gauss_newton
from rxdsp.sim.bench import Bench
from rxdsp.sim.source import simulate
from tests.links import LOSS_KM, SHORT_SAMPLE, assert_true_to, config_in, error_db, losses, measure, rms

LONG_STEPS = "simulation.step_km=0.5"
COARSE = ("ppe.step_km=4", LONG_STEPS)
ONCE = ("signal.reference_repeats=false", "simulation.pattern_symbols=125000", "simulation.captures=1", LONG_STEPS)
ONCE += (SHORT_SAMPLE,)
BLIND = ("signal.reference=decisions", "simulation.captures=1", "simulation.launch_dbm=9", SHORT_SAMPLE)


@pytest.mark.parametrize(
    "overrides",
    [
        ["simulation.dispersion_scale=1.02"],
        ["simulation.polarisations=1"],
        ["simulation.pattern_delay_symbols=137", "signal.modulation=pcs64qam"],
        ["simulation.pattern_symbols=65536", "simulation.samples=150000", "simulation.captures=4", *COARSE],
        ["signal.reference_rate_gsps=120"],
        ["signal.baud_gbd=120", "simulation.sample_rate_gsps=160", "simulation.scope.bandwidth_ghz=72"],
        ["link.spans.0={length_km=44,dispersion_ps_nm_km=6,gamma_per_w_km=1.6,slope_ps_nm2_km=0.08}", "ppe.step_km=3"],
        ["simulation.pattern_symbols=1100", "simulation.snr_db=30", "ppe.step_km=4"],
        ["receiver.phase_window_symbols=64"],
        ONCE,
    ],
    ids=lambda overrides: overrides[0],
)
def test_the_profile_is_true(tmp_path, overrides):
    profile, truth = measure(tmp_path, *overrides)
    assert_true_to(profile, truth, 0.2)
    assert abs(np.median(error_db(profile, truth))) < 0.04


def test_the_tables_give_the_link(tmp_path):
    profile, _ = measure(tmp_path, "simulation.launch_dbm=[10,12]", "simulation.loss_db_per_km=[0.18,0.22]")
    expected = {"launch_dbm": [10, 12], "loss_db_per_km": [0.18, 0.22], "total_loss_db": [7.92, 10.3]}
    for (name, values), sigma in zip(
        expected.items(), ("launch_sigma_db", "loss_sigma_db_per_km", "total_loss_sigma_db"), strict=True
    ):
        for span, value in zip(profile.spans, values, strict=True):
            assert abs(span[name] - value) < 4 * span[sigma] < 0.03 * value
    assert profile.events[0]["kind"] == "amplifier"
    assert profile.events[0]["gain_db"] == pytest.approx(9.92, abs=0.15)
    after = (profile.z_km > LOSS_KM + 2) & (profile.z_km < LOSS_KM + 15)
    assert np.all(profile.anomaly_db[after] > profile.anomaly_threshold_db)
    assert abs(profile.z_km[np.nanargmax(profile.derivative_db_per_km)] - LOSS_KM) < 2.5


def test_refinement_removes_the_first_order_error_and_owns_up_when_it_cannot(tmp_path, monkeypatch):
    hot = ("simulation.launch_dbm=15", "simulation.snr_db=28", "simulation.step_km=0.1")
    simulated = simulate(config := config_in(tmp_path, *hot))
    refined = rxdsp.estimate(config, simulated.captures)
    plain = rxdsp.estimate(config_in(tmp_path, *hot, "ppe.refine=false"), simulated.captures)
    assert (refined.refined, plain.refined) == (True, False)
    assert rms(error_db(refined, simulated.truth)) < 0.04 < 0.1 < rms(error_db(plain, simulated.truth))
    assert rms(error_db(plain, simulated.truth) / plain.sigma_db) < 1.5
    assert len(losses(plain)) == 1
    monkeypatch.setattr(gauss_newton, "MAX_ROUNDS", 1)
    unsettled = rxdsp.estimate(config, simulated.captures)
    assert "did not converge" in unsettled.warnings[0]
    np.testing.assert_array_equal(unsettled.power_dbm, plain.power_dbm)


def test_the_transmitters_faults_and_the_response_are_fitted(tmp_path):
    faults = {"gain_db": [0.4, -0.3], "skew_ps": [0.5, -0.3], "quadrature_deg": [2.5, -2], "droop_db": 1.5}
    given = [f"simulation.transmitter.{key}={value}" for key, value in faults.items()]
    profile, truth = measure(tmp_path, *given)
    assert_true_to(profile, truth, 0.15)
    for key, value in faults.items():
        assert profile.calibration["transmitter"][key] == pytest.approx(value, abs=0.08)
    response = profile.calibration["response"]
    assert np.interp(40, response["f_ghz"], response["gain_db"]) == pytest.approx(-1.5 * (40 / 48) ** 2, abs=0.1)


def test_a_delay_between_the_polarisations_is_told_from_dgd(tmp_path):
    profile, truth = measure(tmp_path, "simulation.pattern_delay_symbols=137", "simulation.dgd_ps=5")
    assert abs(profile.receiver["pattern_delay_symbols"] - 137) > 0.1
    assert profile.calibration["transmitter"]["y_delay_symbols"] == pytest.approx(137, abs=0.02)
    assert_true_to(profile, truth, 0.15)


def test_compression_at_either_end_is_not_taken_for_fibre(tmp_path):
    simulated = simulate(config := config_in(tmp_path, "simulation.snr_db=28"))
    assert rxdsp.estimate(config, simulated.captures).calibration["transmitter"]["compression"] is None
    lanes = shape_pulses(simulated.pattern, 0.1, 4 * 8192).astype(np.complex64).view(np.float32)
    lanes /= lanes.std()
    bench = Bench(config, (lanes * (1 - 0.005 * lanes**2)).view(np.complex64), 4 * 96e9)
    seen = [bench.capture(number).samples.astype(np.float32) for number in range(2)]
    profile = rxdsp.estimate(
        config_in(tmp_path, "capture.sample_rate_gsps=256"), [np.tanh(x / x.std() / 5) for x in seen]
    )
    assert profile.calibration["transmitter"]["compression"] == pytest.approx(0.005, rel=0.15)
    assert profile.calibration["receiver_compression"] > 0.005
    assert [event["kind"] for event in profile.events] == ["amplifier", "loss"]
    assert abs(error_db(profile, simulated.truth)[[0, 1, -2, -1]]).max() < 0.3


@pytest.mark.parametrize(
    "told",
    [
        ["link.spans=[{length_km=84,dispersion_ps_nm_km=17,gamma_per_w_km=1.3}]"],
        ["link.spans.0.dispersion_ps_nm_km=17.4"],
    ],
)
def test_cells_move_on_to_an_amplifier_that_the_config_misses(tmp_path, told):
    profile, truth = measure(tmp_path, told=told)
    (amplifier,) = [event for event in profile.events if event["kind"] == "amplifier"]
    assert amplifier["z_km"] == pytest.approx(44, abs=0.1)
    assert_true_to(profile, truth, 0.2)


def test_the_papers_own_methods(tmp_path):
    simulated = simulate(config_in(tmp_path))
    plain, correlation = (
        rxdsp.estimate(config_in(tmp_path, f"ppe.method={method}", "ppe.refine=false"), simulated.captures)
        for method in ("least-squares", "correlation")
    )
    assert rms(error_db(plain, simulated.truth)) < 0.25
    assert np.isnan(correlation.power_dbm).all()
    assert correlation.events == []
    true_mw = 10 ** (simulated.truth.cell_power_dbm(correlation.edges_km) / 10)
    assert 0.5 < np.corrcoef(correlation.correlation, true_mw)[0, 1] < 0.99


@pytest.mark.parametrize("kind", ["tikhonov", "tsvd"])
def test_a_regularised_solve_reports_its_true_resolution(tmp_path, kind):
    profile, truth = measure(tmp_path, "ppe.step_km=0.4", f"ppe.regularisation={kind}", "simulation.snr_db=30")
    assert 0.65 < profile.resolution_km < 1.1
    assert np.nanmedian(abs(error_db(profile, truth))) < 0.2
    assert losses(profile) == [pytest.approx(truth.losses[0], abs=0.2)]


def test_a_receiver_too_narrow_for_the_step_gives_no_profile(tmp_path):
    simulated = simulate(config := config_in(tmp_path, "simulation.offset_ghz=0", "ppe.step_km=0.76"))
    capture = simulated.captures[0]
    passed = np.fft.rfftfreq(capture.samples.shape[1], 1 / capture.sample_rate_hz) < 56e9
    capture = replace(capture, samples=np.fft.irfft(np.fft.rfft(capture.samples) * passed))
    profile = rxdsp.estimate(config, capture)
    assert np.isnan(profile.power_dbm).all()
    advised_km = re.search(r"Set ppe.step_km to ([\d.]+)", profile.warnings[0])[1]
    assert_true_to(rxdsp.estimate(config_in(tmp_path, f"ppe.step_km={advised_km}"), capture), simulated.truth, 0.6)


def test_too_little_power_is_a_warning_and_no_event(tmp_path):
    profile, _ = measure(tmp_path, "simulation.launch_dbm=-12")
    assert "Noise hides the power" in profile.warnings[0]
    assert losses(profile) == []


def test_blind_mode_is_unbiased_where_many_decisions_are_wrong(tmp_path):
    profile, truth = measure(tmp_path, *BLIND, "simulation.snr_db=13.2", "simulation.samples=800000", "ppe.step_km=4")
    assert profile.receiver["symbol_error_rate"] > 0.075 and profile.warnings == []
    weights = profile.sigma_db**-2
    assert abs(np.average(error_db(profile, truth), weights=weights)) < 0.1


def test_blind_mode_refuses_more_errors_than_it_is_told_to_take(tmp_path):
    with pytest.raises(rxdsp.RxdspError, match="max_symbol_error_rate"):
        measure(tmp_path, *BLIND, "simulation.snr_db=13", "receiver.max_symbol_error_rate=0.05")
