"""What the model lacks widens the error bars, and is no fault."""

import numpy as np
import pytest

import rxdsp
from rxdsp.monitor.averager import Averager
from rxdsp.ppe import setup
from rxdsp.ppe.fit.misfit import Misfit
from rxdsp.ppe.statistics.folded import fold_perturbation
from rxdsp.sim import bench
from rxdsp.sim.elements import Element
from rxdsp.sim.source import open_bench, simulate
from tests.links import (
    SHORT_SAMPLE,
    assert_true_to,
    config_in,
    error_db,
    losses,
    measure,
    rms,
    span,
    through_stages,
    turns,
)
from tests.ppe.test_deployed import FILTER, worst_launch_pull

SENT_ONCE = ("signal.reference_repeats=false", "simulation.pattern_symbols=131072", "simulation.captures=1")


def test_the_noise_alone_is_measured_whatever_repeats():
    rng, points, samples = np.random.default_rng(0), 4096, 21_000
    waveform, locked, noise = (rng.normal(size=(2, n, 2)) @ [1, 1j] for n in (points, points, samples))
    field = (waveform + locked).take(700 + np.arange(samples), axis=1, mode="wrap") + 0.1 * noise
    total, counts, density = fold_perturbation(field, 700, waveform)
    assert density.mean() == pytest.approx(0.02, rel=0.04)
    np.testing.assert_allclose(total / counts, locked, atol=0.25)
    assert fold_perturbation(field[:, :points], 700, waveform)[2] is None


def test_an_effect_that_no_part_models_is_owned_up_to(tmp_path, monkeypatch):
    """The group-delay ripple of a grating in the middle of the link, which a second one at its end undoes."""

    def grating(sign):
        return lambda spectrum, f_hz: spectrum * np.exp(0.4j * sign * np.cos(f_hz / 5e9)).astype(np.complex64)

    monkeypatch.setattr(bench, "elements_of", lambda *_: [Element(44, grating(1)), Element(84, grating(-1))])
    simulated = simulate(config := config_in(tmp_path, "simulation.snr_db=28"))
    profile = rxdsp.estimate(config, simulated.captures)
    assert any("the model lacks" in warning for warning in profile.warnings)
    assert abs(profile.spans[1]["launch_dbm"] - 11) > 0.15
    assert worst_launch_pull(profile, 11) < 4 and len(losses(profile)) == 1
    assert rms(error_db(profile, simulated.truth) / profile.sigma_db) < 1.5
    monkeypatch.setattr(Misfit, "share", 0.0)
    monkeypatch.setattr("rxdsp.ppe.estimator.MAX_TURNS", 0)
    assert worst_launch_pull(rxdsp.estimate(config, simulated.captures), 11) > 5


@pytest.mark.slow
def test_neighbours_that_repeat_with_the_pattern_count_as_noise(tmp_path):
    profile, _ = measure(tmp_path, "simulation.wdm={neighbours=1, spacing_ghz=112, redraw=false}")
    assert profile.calibration["locked_over_noise"] > 1 and profile.calibration["misfit_db"] < 0.03
    assert len(losses(profile)) == 1


@pytest.mark.slow
def test_a_filter_that_drifts_is_no_fault_but_a_loss_behind_it_is(tmp_path):
    quiet = ("simulation.snr_db=30", "simulation.losses=[]", "watch.min_change_db=0.05")
    drifted = FILTER.replace("offset_ghz=5", "offset_ghz=14")
    stories = [(FILTER,), (drifted,), (drifted, "simulation.losses=[{z_km=56.3, loss_db=1.5}]")]
    links = [open_bench(config_in(tmp_path, *quiet, *story)) for story in stories]
    averager, faults = Averager(config := config_in(tmp_path, *quiet)), []
    for k, link in enumerate(links):
        faults.append(turns(averager, [through_stages(config, link.capture(3 * k + n)) for n in range(3)]))
    assert faults[:2] == [[], []]
    assert [(a["z_km"], a["size_db"]) for a in faults[2]] == [pytest.approx((56.3, 1.5), rel=0.15)]


@pytest.mark.slow
def test_streamed_traffic_gives_droop_delay_and_compression(tmp_path, monkeypatch):
    def late_y(spectrum, f_hz):
        return spectrum * np.exp(-2j * np.pi * np.outer([0, 0.25], f_hz / 96e9)).astype(np.complex64)

    monkeypatch.setattr(bench, "elements_of", lambda *_: [Element(0, late_y)])
    worn = "simulation.transmitter={droop_db=2, compression=0.015}"
    profile, truth = measure(tmp_path, *SENT_ONCE, SHORT_SAMPLE, "ppe.step_km=3", "simulation.step_km=0.3", worn)
    assert_true_to(profile, truth, 0.15)
    found = profile.calibration["transmitter"]
    assert found["droop_db"] == pytest.approx(2, abs=0.25)
    assert found["y_delay_symbols"] == pytest.approx(0.25, abs=0.02)
    assert found["compression"] == pytest.approx(0.015, abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize(("launch_dbm", "is_narrowed"), [(9, True), (13, False)])
def test_the_band_is_narrowed_only_at_a_power_where_that_moves_no_profile(
    tmp_path, monkeypatch, launch_dbm, is_narrowed
):
    settings = f"simulation.launch_dbm={launch_dbm}", "simulation.snr_db=40", "ppe.step_km=2.1"
    simulated = simulate(config := config_in(tmp_path, *SENT_ONCE, SHORT_SAMPLE, *settings))
    usual = rxdsp.estimate(config, simulated.captures)
    monkeypatch.setattr(setup, "narrowed_band", lambda *_: np.inf)
    whole = rxdsp.estimate(config, simulated.captures)
    assert np.array_equal(usual.power_dbm, whole.power_dbm) != is_narrowed
    assert abs(np.mean(usual.power_dbm - whole.power_dbm)) < 0.015
    assert np.median(usual.sigma_db / whole.sigma_db) < 1.05


@pytest.mark.slow
def test_streamed_traffic_shows_an_amplifier_that_the_config_does_not_list(tmp_path):
    simulated = simulate(config := config_in(tmp_path, *SENT_ONCE, SHORT_SAMPLE))
    one_span = config.model_dump(exclude_none=True) | {
        "link": {"spans": [span(84)]},
        "ppe": {"step_km": 2.1, "memory_gb": 0.6},
    }
    profile = rxdsp.estimate(one_span, simulated.captures)
    assert [event["kind"] for event in profile.events] == ["amplifier", "loss"]
    assert [one["start_km"] for one in profile.spans] == pytest.approx([0, 44], abs=0.2)
    assert profile.warnings == [] and worst_launch_pull(profile, 11) < 4
