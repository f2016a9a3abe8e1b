"""OTDR traces against a profile whose truth is known, and the GNPy export."""

import json

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rxdsp.errors import RxdspError
from rxdsp.formats.gnpy import network
from rxdsp.formats.otdr import compare, load_traces, overlay
from rxdsp.profile import Profile
from tests.formats.writers import sor
from tests.instruments.rig import rxdsp

SEEDED = settings(
    derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
LENGTHS_KM = (40, 30)


def loss_db(span, z_km):
    """0.2 dB/km, and 1.5 dB at 12.4 km into the second span."""
    return 0.2 * z_km + 1.5 * (z_km > 12.4) * span


@pytest.fixture
def profile():
    fine_km = (np.arange(100) + 0.5) / 100
    cells_mw = [
        np.mean(10 ** ((10 + span - loss_db(span, cell + fine_km)) / 10))
        for span, length_km in enumerate(LENGTHS_KM)
        for cell in range(length_km)
    ]
    given = [{"length_km": length_km, "dispersion_ps_nm_km": 16.7} for length_km in LENGTHS_KM]
    return Profile(
        z_km=np.arange(70) + 0.5,
        edges_km=np.arange(71.0),
        power_dbm=10 * np.log10(cells_mw),
        events=[{"kind": "amplifier", "z_km": 40.0}, {"kind": "loss", "z_km": 52.4, "loss_db": 1.5}],
        spans=[
            {"start_km": 0.0, "end_km": 40.0, "launch_dbm": 10.0, "loss_db_per_km": 0.2, "total_loss_db": 8.0},
            {"start_km": 40.0, "end_km": 70.0, "launch_dbm": 11.0, "loss_db_per_km": 0.2, "total_loss_db": 7.5},
        ],
        settings={"link": {"spans": given}, "signal": {"carrier_thz": 193.4}},
    )


def trace_files(folder, reverse=False, launch_cable_km=0.0, **options):
    """With a reflection at each connector and noise beyond the end."""
    for span, length_km in enumerate(LENGTHS_KM):
        z_km = np.arange(0, 60, 0.01) - launch_cable_km
        level_db = loss_db(span, length_km - z_km) - 30 if reverse else -15 - loss_db(span, z_km)
        level_db += 6 * (abs(z_km[:, None] - [0.03, 20, length_km + 0.03]) < 0.04).any(axis=1)
        level_db[z_km > length_km + 0.1] = -50
        content = sor(level_db, 10, span + 1, length_km, launch_cable_km, **options)
        (folder / f"span{span + 9}.sor").write_bytes(content)
    return [folder / "span9.sor", folder / "span10.sor"]


@pytest.mark.parametrize("reverse, launch_cable_km", [(False, 0), (False, 2.2), (True, 0)])
def test_a_true_profile_has_no_error(tmp_path, profile, reverse, launch_cable_km):
    trace_files(tmp_path, reverse, launch_cable_km)
    result = compare(profile, load_traces([tmp_path]), reverse=reverse).to_dict()
    assert result["max_error_db"] < 0.03 and result["cells"] == 66 and result["warnings"] == []


def test_errors_count_outside_the_dead_zones_only(tmp_path, profile):
    profile.power_dbm[[0, 39, 40, 69]] += 9
    profile.power_dbm[[10, 11]] += [0.5, -0.5]
    result = compare(profile, load_traces(trace_files(tmp_path))).to_dict()
    assert result["max_error_db"] == pytest.approx(0.5, abs=0.01)
    assert result["rms_error_db"] == pytest.approx(np.sqrt(0.5 / 66), abs=0.003)


def test_a_given_launch_power_shows_an_error_of_level(tmp_path, profile):
    result = compare(profile, load_traces(trace_files(tmp_path)), launch_dbm=[10]).to_dict()
    assert [span["rms_error_db"] for span in result["spans"]] == pytest.approx([0, 1], abs=0.01)


@pytest.mark.parametrize(
    "title, per_km, sign", [("Distance (m);Level (dB)", 1e3, -1), ("km;Loss", 1, 1), ("", 1e3, -1)]
)
def test_csv_traces(tmp_path, profile, title, per_km, sign):
    rows = [f"{z_km * per_km:.2f};{sign * loss_db(1, z_km):.3f}" for z_km in np.arange(0, 30.01, 0.05)]
    (tmp_path / "b.csv").write_text("\n".join(["OTDR export", title, *rows]).replace(".", ","), "utf-16")
    assert compare(profile, load_traces([tmp_path / "b.csv"]), spans=[2]).to_dict()["max_error_db"] < 0.06


def test_traces_that_do_not_belong_are_pointed_out(tmp_path, profile):
    traces = load_traces(trace_files(tmp_path, wavelength_nm=1310))
    warnings = " ".join(compare(profile, traces[::-1]).warnings)
    assert "order of the traces" in warnings and "1310 nm" in warnings
    with pytest.raises(RxdspError, match="one trace a span"):
        compare(profile, traces[:1])


def test_the_overlay_lies_on_the_profile(tmp_path, profile):
    curves = overlay(profile, load_traces(trace_files(tmp_path)))
    assert np.interp(45, curves[1]["z_km"], curves[1]["power_dbm"]) == pytest.approx(10, abs=0.01)


@SEEDED
@given(st.lists(st.integers(0, 65534), min_size=2, max_size=50), st.floats(0.05, 20), st.sampled_from([1, 2]))
def test_sor_round_trip(tmp_path, codes, spacing_m, version):
    (tmp_path / "a.sor").write_bytes(sor(-1e-3 * np.array(codes), spacing_m, version))
    (trace,) = load_traces([tmp_path / "a.sor"])
    assert trace.level_db == pytest.approx(-1e-3 * np.array(codes))
    assert trace.z_km == pytest.approx(1e-3 * spacing_m * np.arange(len(codes)), rel=1e-4)


@SEEDED
@given(st.integers(0, 390), st.binary(min_size=1, max_size=4), st.booleans())
def test_a_damaged_sor_gives_a_trace_or_a_reason(tmp_path, place, damage, cut):
    raw = sor(np.linspace(-10, -20, 100), 10, end_km=0.9)
    (tmp_path / "a.sor").write_bytes(raw[:place] if cut else raw[:place] + damage + raw[place + len(damage) :])
    try:
        (trace,) = load_traces([tmp_path / "a.sor"])
        assert not cut and len(trace.z_km) == len(trace.level_db)
    except RxdspError as error:
        assert "a.sor: " in str(error)


def test_the_gnpy_network_is_the_measured_link(profile):
    _, first, amplifier, second, _ = (found := network(profile, "SSMF", "std_low_gain"))["elements"]
    assert (first["params"]["length"], first["params"]["loss_coef"]) == (40, 0.2)
    assert first["params"]["dispersion"] == pytest.approx(1.67e-5) and "lumped_losses" not in first["params"]
    assert amplifier["operational"]["gain_target"] == 9
    assert second["params"]["lumped_losses"] == [{"position": 12.4, "loss": 1.5}]
    assert [link["to_node"] for link in found["connections"]] == ["span 1", "amplifier 1", "span 2", "receiver"]


def test_the_commands_write_their_files(tmp_path, profile):
    profile.save(tmp_path, png=False)
    assert "Link: RMS 0.00" in rxdsp("compare", tmp_path, *trace_files(tmp_path)).stdout
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((tmp_path / "compare.json").read_text())["cells"] == 66
    rxdsp("export", tmp_path, "--gnpy", tmp_path / "network.json")
    assert len(json.loads((tmp_path / "network.json").read_text())["elements"]) == 5
