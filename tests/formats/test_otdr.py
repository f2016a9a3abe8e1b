"""OTDR traces against a profile whose truth is known."""

import json

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rxdsp.errors import RxdspError
from rxdsp.formats.otdr.compare import compare, load_traces, overlay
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


Z_KM = np.arange(0, 30.001, 0.01)
LEVEL_DB = -3 - loss_db(1, Z_KM)


def table(folder, header, *columns, separator=","):
    np.savetxt(folder / "a.csv", np.transpose(columns), "%.4f", separator, header=header, comments="")
    return load_traces([folder / "a.csv"])


@pytest.mark.parametrize(
    "header, columns",
    [
        ("Distance (km),1310 nm (dB),1550 nm (dB)", [Z_KM, LEVEL_DB - 0.15 * Z_KM, LEVEL_DB]),
        ("km,1.31um,1.55um", [Z_KM, LEVEL_DB - 0.15 * Z_KM, LEVEL_DB]),
        ("LOSS (DB),DISTANCE (KM)", [-LEVEL_DB, Z_KM]),
        ("Level,Position [m]", [LEVEL_DB, Z_KM * 1e3]),
        ("Point,Reference (dB),Trace (dB),Distance_km", [np.arange(3001), 0 * Z_KM, LEVEL_DB, Z_KM]),
        (
            "Distance (m),Trace (dB),Reference (dB)",
            [np.arange(3e4), -loss_db(1, np.arange(3e4) / 1e3), np.ones(30_000)],
        ),
        ("Range: 80 km\nDistance (m),Level (dB)", [Z_KM * 1e3, LEVEL_DB]),
        ("Resolution,10 m\nDistance (km),Level (dB)", [Z_KM, LEVEL_DB]),
        ("Distance units: feet\nDistance,Level", [Z_KM * 3280.84, LEVEL_DB]),
        ("Distance,Level\nmiles,dB", [Z_KM / 1.609344, LEVEL_DB]),
        ("Distance (kft),Level (dB)", [Z_KM[::-1] * 3.28084, LEVEL_DB[::-1]]),
        ("", [-LEVEL_DB, Z_KM]),
    ],
)
@pytest.mark.parametrize("separator", [",", " "])
def test_columns_and_units_go_by_their_titles(tmp_path, profile, header, columns, separator):
    result = compare(profile, table(tmp_path, header.replace(",", separator), *columns, separator=separator), [2])
    assert result.to_dict()["max_error_db"] < 0.02 and result.warnings == []


def test_a_doubtful_column_is_stated_and_can_be_chosen(tmp_path, profile):
    traces = table(tmp_path, "km,A (dB),B (dB)", Z_KM, 2 * LEVEL_DB, LEVEL_DB)
    assert "column 2 ('A (dB)') was compared" in compare(profile, traces, [2]).warnings[0]
    result = compare(profile, load_traces([tmp_path / "a.csv"], column=3), [2]).to_dict()
    assert result["max_error_db"] < 0.02 and result["warnings"] == [] and "column 3" in result["spans"][0]["read_as"]


@pytest.mark.parametrize(
    "header, columns, said",
    [
        ("No,Distance (km),Loss (dB)", [[1, 2, 3], [0, 12.4, 30], [0.3, 1.5, 0]], "event table"),
        ("km,dB", [np.arange(0, 30, 2), np.arange(15) % 3 / 10], "event table"),
        ("km,dB", [np.arange(12) ** 2 / 4, np.arange(12)], "event table"),
        ("km,Power (mW)", [Z_KM, 10 ** (LEVEL_DB / 10)], "not in dB"),
        ("km,Level", [Z_KM, 1000 * LEVEL_DB], "not in dB"),
        ("Distance (us),Level (dB)", [Z_KM * 9.8, LEVEL_DB], "unit of column 1"),
    ],
)
def test_what_is_no_trace_is_refused(tmp_path, header, columns, said):
    with pytest.raises(RxdspError, match=said):
        table(tmp_path, header, *columns)


@pytest.mark.parametrize("floor_db, noise_db", [(-30, 2), (-25, 0.1), (-40, 0), (-np.inf, 0), (-14, 1.5)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_trace_is_not_compared_past_its_end(tmp_path, profile, floor_db, noise_db, sign):
    level_db = np.where(Z_KM < 24, LEVEL_DB, np.random.default_rng(0).normal(floor_db, noise_db, Z_KM.size))
    result = compare(profile, table(tmp_path, "", Z_KM, sign * level_db), [2]).to_dict()
    assert result["max_error_db"] < 0.05
    assert float(result["warnings"][0].split()[3]) == pytest.approx(24, abs=0.3)


def clipped_trace(end_km, step_km, floor_db, bias, blur, seed, noise_db=-24):
    """90 km of range. The noise is averaged over `blur` points, and `bias` is its mean in standard deviations."""
    z_km = np.arange(0, 90, step_km)
    noise = np.convolve(np.random.default_rng(seed).normal(size=z_km.size), np.ones(blur), "same") / np.sqrt(blur)
    power = (z_km < end_km) * 10 ** ((-1 - loss_db(1, z_km)) / 5) + (noise + bias) * 10 ** (noise_db / 5)
    return z_km, np.maximum(5 * np.log10(np.maximum(power, 1e-300)), floor_db)


@settings(SEEDED, max_examples=150)
@given(
    end_km=st.sampled_from([3, 24, 45.4, 70]),
    step_km=st.sampled_from([0.02, 0.05]),
    floor_db=st.sampled_from([-22.5, -26, -30, -43, -65.535, -999]),
    bias=st.sampled_from([-2, -0.5, 0, 0.5, 1]),
    blur=st.sampled_from([1, 1, 4, 12]),
    seed=st.integers(0, 999),
    form=st.sampled_from(["level", "loss", "NaN", "sor"]),
)
def test_the_end_is_found_ahead_of_clipped_noise(tmp_path, end_km, step_km, floor_db, bias, blur, seed, form):
    z_km, level_db = clipped_trace(end_km, step_km, floor_db, bias, blur, seed)
    if form == "sor":
        (tmp_path / "a.sor").write_bytes(sor(np.maximum(level_db, -65.535), 1e3 * step_km))
        (trace,) = load_traces([tmp_path / "a.sor"])
    else:
        written = {"level": level_db, "loss": -level_db, "NaN": np.where(level_db > floor_db, level_db, np.nan)}[form]
        (trace,) = table(tmp_path, "km,dB", z_km, written)
    assert trace.end_km == pytest.approx(end_km, abs=0.3)


def test_a_fibre_that_fades_into_clipped_noise_counts_while_it_is_smooth(tmp_path):
    """Its backscatter is 15 times the noise at 38 km, and 3 times at 55 km."""
    (trace,) = table(tmp_path, "km,dB", *clipped_trace(90, 0.05, -43, 0, 1, 0, noise_db=-16))
    assert 38 < trace.end_km < 55


def test_the_detectors_recovery_after_the_end_is_no_fibre(tmp_path):
    z_km, level_db = clipped_trace(24, 0.02, -43, 0, 1, 0)
    recovery_db = np.where(z_km >= 24, -7 - 5 * (z_km - 24), -99)
    (trace,) = table(tmp_path, "km,dB", z_km, np.maximum(level_db, recovery_db))
    assert trace.end_km == pytest.approx(24, abs=0.3)


def test_noise_ahead_of_padding_is_no_fibre_and_a_gap_is_no_end(tmp_path):
    noisy_db = np.where(Z_KM < 20, LEVEL_DB, np.random.default_rng(0).normal(-30, 2, Z_KM.size))
    assert table(tmp_path, "", Z_KM, np.where(Z_KM < 25, noisy_db, -99))[0].end_km == pytest.approx(20, abs=0.3)
    for gap in (abs(Z_KM - 28) < 0.2, Z_KM > 29.97):
        assert table(tmp_path, "", Z_KM, np.where(gap, -99, LEVEL_DB))[0].end_km is None


def test_a_large_loss_or_a_noisy_trace_is_no_end(tmp_path):
    for level_db in (LEVEL_DB - 8 * (Z_KM > 26), LEVEL_DB + np.random.default_rng(0).normal(0, 0.2, Z_KM.size)):
        assert table(tmp_path, "", Z_KM, level_db)[0].end_km is None


@pytest.mark.parametrize("end_km", [0.0, -0.01])
def test_a_fibre_that_ends_at_once_is_refused_and_event_times_are_signed(tmp_path, profile, end_km):
    (tmp_path / "a.sor").write_bytes(sor(np.linspace(-10, -20, 4000), 10, end_km=end_km))
    (trace,) = load_traces([tmp_path / "a.sor"])
    assert trace.end_km == pytest.approx(end_km, abs=1e-4)
    with pytest.raises(RxdspError, match=r"ends at 0\.00 km"):
        compare(profile, [trace], [2])


def test_traces_that_do_not_belong_are_pointed_out(tmp_path, profile):
    traces = load_traces(trace_files(tmp_path, wavelength_nm=1310))
    warnings = " ".join(compare(profile, traces[::-1]).warnings)
    assert "order of the traces" in warnings and "1310 nm" in warnings
    with pytest.raises(RxdspError, match="one trace per span"):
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


def test_the_commands_write_their_files(tmp_path, profile):
    profile.save(tmp_path, png=False)
    assert "Link: RMS 0.00" in rxdsp("compare", tmp_path, *trace_files(tmp_path)).stdout
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((tmp_path / "compare.json").read_text())["cells"] == 66
    rxdsp("export", tmp_path, "--gnpy", tmp_path / "network.json")
    assert len(json.loads((tmp_path / "network.json").read_text())["elements"]) == 7
