"""Links and benches that strain the model give right figures, or none."""

import json

import numpy as np
import pytest

import rxdsp
from rxdsp.errors import ConfigError
from rxdsp.monitor.averager import Averager
from rxdsp.ppe.fit import gauss_newton
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.ties import tied_extents, tied_stretches
from rxdsp.sim.source import simulate
from tests.links import SHORT_SAMPLE, assert_true_to, config_in, error_db, measure, parts, rms, through_stages, turns

QUICK = ("simulation.pattern_symbols=4096", "simulation.samples=150000", "simulation.step_km=0.5", "ppe.step_km=3")


def compensated(dcf_km):
    fibres = (44, 17, 1.3), (dcf_km, -100, 5.5), (40, 17, 1.3)
    spans = ",".join(f"{{length_km={km}, dispersion_ps_nm_km={d}, gamma_per_w_km={g}}}" for km, d, g in fibres)
    return f"link.spans=[{spans}]", "simulation.launch_dbm=[11, 0, 11]", "simulation.loss_db_per_km=[0.2, 0.5, 0.2]"


def test_a_forward_pump_is_no_gain_and_hides_no_loss(tmp_path):
    pumped = "simulation.forward_raman_gain_db=[8, 0]", "simulation.launch_dbm=[6, 11]", "simulation.step_km=0.5"
    profile, truth = measure(tmp_path, *pumped)
    assert_true_to(profile, truth, 0.12)
    assert [span["forward_raman_gain_db"] for span in profile.spans] == pytest.approx([8, 0], abs=1)
    assert "gain" not in [event["kind"] for event in profile.events]
    assert "forward Raman gain" in profile.summary()


def test_tied_stretches_run_over_the_same_dispersion():
    fibre = Fibre((0.0, 80.0, 85.0, 165.0), (0.0, -1600.0, -1000.0, -2600.0), (0.0,) * 4, (1.3, 5.5, 1.3))
    assert np.array(tied_stretches(fibre)) == pytest.approx(np.array([[(50, 80), (80, 85), (85, 115)]]))
    assert tied_extents(fibre) == [pytest.approx((50, 115))]


def test_a_compensated_link_shows_what_can_be_told_apart(tmp_path):
    pdl = "simulation.pdl=[{z_km=44, pdl_db=2}]"
    profile, truth = measure(tmp_path, *QUICK, *compensated(3), pdl, "simulation.losses=[]", "simulation.step_km=0.15")
    ((first, _, last),) = profile.tied_km
    assert (first[0], last[1]) == pytest.approx((44 - 300 / 17, 47 + 300 / 17), abs=0.5)
    is_tied = (profile.edges_km[1:] > first[0]) & (profile.edges_km[:-1] < last[1])
    assert np.isnan(profile.power_dbm[is_tied]).all()
    assert rms(error_db(profile, truth)[~is_tied]) < 0.2
    for span, launch_dbm in zip(profile.spans, (11, 0, 11), strict=True):
        assert span["launch_dbm"] is None or abs(span["launch_dbm"] - launch_dbm) < 4 * span["launch_sigma_db"]
    (element,) = parts(profile)
    assert element["z_km"] is None and element["within_km"][0] < first[0] < last[1] < element["within_km"][1]
    profile.save(tmp_path / "out")
    assert json.loads((tmp_path / "out" / "profile.json").read_text())["power_mw"].count(None) == is_tied.sum()
    (warning,) = profile.warnings
    assert "look alike" in warning


def test_a_link_that_is_tied_throughout_is_refused(tmp_path):
    spans = "link.spans=[{length_km=50, dispersion_ps_nm_km=17}, {length_km=8.5, dispersion_ps_nm_km=-100}]"
    with pytest.raises(ConfigError, match="dispersion-managed"):
        Averager(config_in(tmp_path, spans, "signal.reference='decisions'"))


def test_figures_that_noise_leaves_open_are_null_with_their_advice(tmp_path):
    profile = measure(tmp_path, *QUICK, "simulation.launch_dbm=[11, -14]", "simulation.losses=[]")[0]
    lit, dark = profile.spans
    assert lit["launch_dbm"] == pytest.approx(11, abs=0.3)
    assert (dark["launch_dbm"], dark["total_loss_db"], dark["best_launch_dbm"], lit["best_launch_dbm"]) == (None,) * 4
    assert "best_gain_db" not in profile.quality and np.isnan(profile.model_dbm[profile.z_km > 44]).all()
    assert "launch ? dBm" in profile.summary()


def test_a_clipping_scope_costs_little_and_makes_no_part(tmp_path):
    clean, clipped = (
        measure(tmp_path, *QUICK, "simulation.snr_db=28", f"simulation.scope.range_rms={size}") for size in (5, 2.5)
    )
    assert clipped[0].receiver["clipped_fraction"] > 0.005
    assert rms(error_db(*clipped)) < 1.5 * rms(error_db(*clean))
    assert (parts(clipped[0]), clipped[0].calibration["modelled"]) == ([], [])


def test_a_refinement_that_does_not_settle_leaves_sigmas_that_hold(tmp_path, monkeypatch):
    monkeypatch.setattr(gauss_newton, "MAX_ROUNDS", 1)
    profile, truth = measure(tmp_path, *QUICK, "simulation.launch_dbm=17", "simulation.step_km=0.25")
    assert not profile.refined and any("did not converge" in warning for warning in profile.warnings)
    assert all(abs(span["launch_dbm"] - 17) < 4 * span["launch_sigma_db"] for span in profile.spans)
    assert rms(error_db(profile, truth) / profile.sigma_db) < 1.5


@pytest.mark.slow
def test_drifting_pmd_does_not_lower_the_average(tmp_path):
    drifting = "simulation.pmd_ps_sqrt_km=0.5", "simulation.pmd_drifts=true", "simulation.captures=10"
    profile = measure(tmp_path, *QUICK, *drifting, "simulation.losses=[]")[0]
    assert "drifting pmd" in profile.calibration["modelled"] and profile.captures_averaged == 10
    assert profile.spans[1]["launch_dbm"] == pytest.approx(11, abs=0.08)


@pytest.mark.slow
def test_drifting_pdl_opens_no_incident_and_a_long_run_keeps_twelve_captures(tmp_path):
    drifting = "simulation.pdl=[{z_km=13, pdl_db=3, drifts=true}, {z_km=44, pdl_db=3, drifts=true}]"
    config = config_in(tmp_path, *QUICK, drifting, "simulation.captures=16", "simulation.snr_db=28")
    packets = [through_stages(config, capture) for capture in simulate(config).captures]
    averager = Averager(config)
    assert turns(averager, packets) == []
    resumed = Averager(config, averager.state()).snapshot()
    assert [one.captures for one in resumed.singles] == [1] * 12 and resumed.average.count == 16


def test_wrong_decisions_do_not_lower_the_linear_snr(tmp_path):
    simulated = simulate(config_in(tmp_path, *QUICK, "simulation.snr_db=16.5", "simulation.launch_dbm=6"))
    quality = rxdsp.estimate(
        config_in(tmp_path, *QUICK, SHORT_SAMPLE, "signal.reference='decisions'"), simulated.captures
    ).quality
    assert quality["linear_snr_db"] == pytest.approx(16.5, abs=0.3)
