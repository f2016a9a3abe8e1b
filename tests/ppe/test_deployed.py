"""What deployed links and worn benches have is found from the data, with nothing new in the config."""

import numpy as np
import pytest

import rxdsp
from rxdsp.modulation import random_symbols, shape_pulses
from rxdsp.monitor.averager import Averager
from rxdsp.sim.source import simulate
from tests.links import (
    INPUTS,
    assert_parts,
    assert_true_to,
    config_in,
    error_db,
    live_profile,
    losses,
    measure,
    parts,
    rms,
    through_stages,
)

slow = pytest.mark.slow
FILTER = "simulation.filters=[{z_km=44, width_ghz=112, offset_ghz=5, edge_ghz=14}]"
ECHO = "simulation.echoes=[{z_km=20, level_db=-20, delay_ns=31.7}]"
WORN = "simulation.transmitter={bits=4, samples_per_symbol=1.7, compression=0.012, leak_db=-22}"
SLOW_LINK = (
    "signal.baud_gbd=20",
    "simulation.sample_rate_gsps=50",
    "simulation.offset_ghz=0.3",
    "simulation.launch_dbm=5",
    "simulation.losses=[]",
    f"link.spans=[{','.join(['{length_km=80, dispersion_ps_nm_km=17, gamma_per_w_km=1.3}'] * 4)}]",
    "ppe.step_km=20",
)


def worst_launch_pull(profile, launch_dbm):
    return max(abs(span["launch_dbm"] - launch_dbm) / span["launch_sigma_db"] for span in profile.spans)


def test_a_plain_link_gets_no_part_and_no_wider_bars(tmp_path):
    profile = measure(tmp_path)[0]
    found = profile.calibration
    assert parts(profile) == []
    assert (found["modelled"], found["misfit_db"], found["outside_ps_nm"]) == ([], 0, [0, 0])


@pytest.mark.parametrize("given", ["folded", pytest.param("blind", marks=slow), pytest.param("symbols", marks=slow)])
@pytest.mark.parametrize(
    ("kind", "effect", "events"),
    [
        pytest.param("pmd", "simulation.pmd_ps_sqrt_km=0.4", [], marks=slow, id="pmd"),
        pytest.param("pdl", "simulation.pdl=[{z_km=13, pdl_db=3}]", [{"z_km": 13, "pdl_db": 3}], id="pdl"),
        pytest.param(
            "filter", FILTER, [{"z_km": 44, "width_ghz": 112 - 0.463 * 14, "offset_ghz": 5}], marks=slow, id="filter"
        ),
        pytest.param("echo", ECHO, [{"z_km": 20, "level_db": -20, "delay_ns": 31.7}], marks=slow, id="echo"),
    ],
)
def test_a_part_is_found_and_the_profile_is_true(tmp_path, given, kind, effect, events):
    profile, truth = measure(tmp_path, *INPUTS[given], effect)
    # Each stretch of traffic has an echo of its own, which is taken from it and is no part of the model.
    assert kind in profile.calibration["modelled"] or (kind == "echo" and given != "folded")
    assert_found(profile, truth, events, *{"folded": (0.16, 0.06)}.get(given, (0.2, 0.1)))


@slow
@pytest.mark.parametrize(
    ("kind", "effect"),
    [("transmitter response", "simulation.transmitter={tilt_db=6, ripple=0.05}"), ("rounding", WORN)],
)
def test_a_fault_of_the_transmitter_is_found_and_the_profile_is_true(tmp_path, kind, effect):
    profile, truth = measure(tmp_path, effect)
    assert kind in profile.calibration["modelled"]
    assert_found(profile, truth, [], 0.16, 0.06)


def assert_found(profile, truth, events, rms_db, launch_db):
    assert_parts(profile, events)
    assert_true_to(profile, truth, rms_db)
    assert worst_launch_pull(profile, 11) < 4
    assert max(abs(span["launch_dbm"] - 11) for span in profile.spans) < launch_db


@slow
def test_a_live_profile_finds_parts_too(tmp_path):
    simulated = simulate(config := config_in(tmp_path, "simulation.pdl=[{z_km=13, pdl_db=3}]", "simulation.captures=4"))
    averager = Averager(config)
    for capture in simulated.captures:
        averager.add(through_stages(config, capture))
        profile = live_profile(averager)
    assert profile.calibration["modelled"] == ["pdl"]
    assert_true_to(profile, simulated.truth, 0.16)
    assert [event["kind"] for event in profile.events] == ["pdl", "amplifier", "loss"]


def test_a_pump_is_no_loss_and_no_amplifier(tmp_path):
    profile, truth = measure(tmp_path, "simulation.raman_gain_db=[5, 0]")
    assert_true_to(profile, truth, 0.12)
    assert [span["raman_gain_db"] for span in profile.spans] == pytest.approx([5, 0], abs=0.5)
    assert rms(profile.model_dbm - truth.power_dbm(profile.z_km)) < 0.05


@slow
def test_subcarriers_in_a_waveform_on_a_worn_scope(tmp_path):
    worn = ("simulation.wander_mhz=1", "simulation.scope.interleave_error=0.01", "simulation.scope.wander_ppm=0.5")
    assert_true_to(*measure(tmp_path, "signal.reference_rate_gsps=192", "simulation.subcarriers=4", *worn), 0.14)


@slow
def test_a_waveform_that_is_sent_with_its_emphasis_clipping_and_mean(tmp_path):
    plain = np.fft.fft(shape_pulses(random_symbols("16qam", (2, 8192), np.random.default_rng(1)), 0.1, 16384))
    lanes = np.fft.ifft(plain * 10 ** (4 / 20 * np.fft.fftfreq(16384, 0.25) ** 2)).astype(complex).view(float)
    np.save(tmp_path / "sent.npy", (np.clip(lanes / lanes.std(), -1.7, 1.7) + 0.15).view(complex))
    profile, truth = measure(tmp_path, "signal.reference_rate_gsps=192")
    assert_true_to(profile, truth, 0.14)
    assert max(abs(span["launch_dbm"] - 11) for span in profile.spans) < 0.06


@pytest.mark.parametrize("lead_ps_nm", [0, 90])
def test_long_cells_give_the_power_at_their_centres_behind_a_patch_fibre(tmp_path, lead_ps_nm):
    profile, truth = measure(tmp_path, *SLOW_LINK, f"simulation.lead_ps_nm={lead_ps_nm}")
    assert (profile.warnings, losses(profile)) == ([], [])
    assert profile.calibration["outside_ps_nm"] == pytest.approx([lead_ps_nm, 0], abs=20)
    # The mean of such a cell is 0.15 dB above its centre, and the patch would add 1 dB to the first.
    bright = np.isclose(profile.z_km % 80, 10, atol=2)
    assert rms((profile.power_dbm - truth.power_dbm(profile.z_km))[bright]) < 0.09
    assert worst_launch_pull(profile, 5) < 4


@slow
def test_filters_that_leave_too_little_light_lengthen_the_cells(tmp_path):
    narrow = "simulation.filters=[{z_km=44, width_ghz=104, edge_ghz=10}]"
    simulated = simulate(config := config_in(tmp_path, narrow, "ppe.step_km=0.8", "simulation.snr_db=28"))
    profile = rxdsp.estimate(config, simulated.captures)
    assert any("filters cut the light" in warning for warning in profile.warnings)
    assert rms(np.nan_to_num(error_db(profile, simulated.truth) / profile.sigma_db)) < 1.5
    assert len(losses(profile)) == 1
