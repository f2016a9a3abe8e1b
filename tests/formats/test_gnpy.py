"""The GNPy export, and the losses that GNPy itself finds in it."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest

from rxdsp.formats.gnpy import network
from rxdsp.profile import Profile
from tests.links import measure

needs_gnpy = pytest.mark.skipif(
    not shutil.which("gnpy-transmission-example"), reason="GNPy's commands are not on the PATH"
)


def span(start_km, end_km, launch_dbm, lumped_db=0.0):
    total_db = 0.2 * (end_km - start_km) + lumped_db
    return {"start_km": start_km, "end_km": end_km, "launch_dbm": launch_dbm, "total_loss_db": total_db}


def worn_link(joint_km):
    """A splice between two fibres, an amplifier inside the second, a short span, and a step up in the last."""
    given = [{"length_km": 30, "dispersion_ps_nm_km": 17}, {"length_km": 130, "dispersion_ps_nm_km": 4}]
    return Profile(
        spans=[span(0, 30, 10), span(30, 70, 3.2, 1.5), span(70, 95, 9), span(95, 160, 11, -0.4)],
        events=[
            {"kind": "loss", "z_km": joint_km, "loss_db": 0.8},
            {"kind": "loss", "z_km": 42.4, "loss_db": 1.5},
            {"kind": "amplifier", "z_km": 70.0, "gain_db": 15.3},
            {"kind": "amplifier", "z_km": 95.0, "gain_db": 7.0},
            {"kind": "gain", "z_km": 120.0, "gain_db": 0.4},
        ],
        settings={"link": {"spans": given}, "signal": {"carrier_thz": 193.4}},
    )


def exported(profile):
    return {element["uid"]: element for element in network(profile, "SSMF", "std_low_gain")["elements"]}


@pytest.mark.parametrize("joint_km", [29.9, 30.0, 30.1])
def test_a_splice_at_a_joint_counts_once(joint_km):
    found = exported(worn_link(joint_km))
    assert found["joint 1"]["params"]["loss"] == 0.8
    assert "lumped_losses" not in found["span 1"]["params"]
    assert found["span 2"]["params"]["lumped_losses"] == [{"position": 12.4, "loss": 1.5}]
    fibres = [found[f"span {number}"]["params"] for number in range(1, 5)]
    assert [(fibre["length"], fibre["loss_coef"]) for fibre in fibres] == [(30, 0.2), (40, 0.2), (25, 0.2), (65, 0.2)]
    assert [fibre["dispersion"] for fibre in fibres] == pytest.approx([17e-6, 4e-6, 4e-6, 4e-6])
    assert [found[f"amplifier {number}"]["operational"]["gain_target"] for number in (2, 3)] == [15.3, 7]


def test_an_amplifier_that_the_config_does_not_list_is_exported(tmp_path):
    merged = "link.spans=[{length_km=84, dispersion_ps_nm_km=17, gamma_per_w_km=1.3}]"
    found = exported(measure(tmp_path, told=[merged])[0])
    assert found["span 1"]["params"]["length"] == pytest.approx(44, abs=0.3)
    assert found["amplifier 1"]["operational"]["gain_target"] == pytest.approx(8.8, abs=0.3)
    assert [found["span 1"]["params"][key] for key in ("dispersion", "gamma")] == pytest.approx(
        [17e-6, 1.3e-3], rel=0.01
    )
    assert [loss["loss"] for loss in found["span 2"]["params"]["lumped_losses"]] == pytest.approx([1.5], abs=0.15)


def propagated(folder, profile, variety="SSMF", **files):
    """What GNPy prints for one channel of 32 GBd and 1 mW at the carrier. `files` are the contents of its options."""
    carrier_hz = 1e12 * profile.settings["signal"]["carrier_thz"]
    channel = {"f_min": carrier_hz, "f_max": carrier_hz, "baud_rate": 32e9, "slot_width": 50e9, "roll_off": 0.1}
    (folder / "network.json").write_text(json.dumps(network(profile, variety, "std_low_gain")))
    command = ["gnpy-transmission-example", "network.json", "transmitter", "receiver", "--no-insert-edfas"]
    for name, content in (files | {"spectrum": {"spectrum": [channel | {"tx_power_dbm": 0}]}}).items():
        (folder / f"{name}.json").write_text(json.dumps(content))
        command += [f"--{name.replace('_', '-')}", f"{name}.json"]
    done = subprocess.run([*command, "--show-channels"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def one_span(carrier_thz, measured, events=()):
    settings = {"link": {"spans": [{}]}, "signal": {"carrier_thz": carrier_thz}}
    return Profile(spans=[measured | {"dispersion_ps_nm_km": 16.8}], events=list(events), settings=settings)


@needs_gnpy
@pytest.mark.parametrize("gamma, carrier_thz, variety", [(0.75, 193.4, "SSMF"), (2.0, 191.4, "LOF")])
def test_gnpy_computes_the_nonlinear_snr_of_the_gamma_that_was_used(tmp_path, gamma, carrier_thz, variety):
    """Against the GN model's closed form for one channel, in km, ps, THz and W."""
    printed = propagated(tmp_path, one_span(carrier_thz, span(0, 80, 0) | {"gamma_per_w_km": gamma}), variety)
    asymptotic_km = 10 / np.log(10) / 0.2
    effective_km = asymptotic_km * (1 - np.exp(-80 / asymptotic_km))
    spread = 16.8 * 299792.458 / carrier_thz**2 / (2 * np.pi) * asymptotic_km * 0.032**2
    noise = 8 / 27 * (gamma * 1e-3 * effective_km) ** 2 * np.arcsinh(np.pi**2 / 2 * spread) / (np.pi * spread)
    *_, nonlinear_snr_db, _ = map(float, printed.strip().splitlines()[-1].split())
    assert nonlinear_snr_db == pytest.approx(-10 * np.log10(noise), abs=0.02)


@needs_gnpy
def test_gnpy_finds_the_measured_loss_of_every_span(tmp_path):
    profile = worn_link(30.1)
    printed = propagated(tmp_path, profile)
    fibres_db = [float(text) for text in re.findall(r"total loss \(dB\): +([\d.]+)", printed)]
    assert fibres_db == pytest.approx([one["total_loss_db"] for one in profile.spans], abs=0.01)
    assert sum(float(text) for text in re.findall(r"Fused .*\n +loss \(dB\): +([\d.]+)", printed)) == 0.8


@needs_gnpy
@pytest.mark.parametrize(("gamma", "forward_db"), [(1.3, 0.0), (0.75, 5.0)])
def test_gnpy_finds_the_measured_gain_of_the_pumps(tmp_path, gamma, forward_db):
    gains_db = {"raman_gain_db": 12 - forward_db, "forward_raman_gain_db": forward_db}
    pumped = span(0, 90, 0, 1.0 - 12) | gains_db | {"gamma_per_w_km": gamma}
    profile = one_span(193.4, pumped, [{"kind": "loss", "z_km": 70.0, "loss_db": 1.0}, {"kind": "echo", "z_km": None}])
    assert network(profile, "SSMF", "std_low_gain", pumps=False)["elements"][1]["type"] == "Fiber"
    raman = {"flag": True, "result_spatial_resolution": 1e3, "solver_spatial_resolution": 50}
    printed = propagated(tmp_path, profile, sim_params={"raman_params": raman})
    assert float(re.search(r"actual gain \(dB\): +([\d.]+)", printed)[1]) == pytest.approx(12, abs=0.3)
