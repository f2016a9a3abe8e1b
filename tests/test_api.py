"""The public Python surface, and the result files."""

import csv
import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import rxdsp
from rxdsp.sim.source import simulate
from tests.links import TABLES, config_in


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    config = config_in(tmp_path_factory.mktemp("api"))
    return (simulated := simulate(config)), rxdsp.estimate(config, simulated.captures)


def test_arrays_in_memory_give_the_same_profile(measured):
    simulated, expected = measured
    tables = {
        "signal": TABLES["signal"],
        "link": TABLES["link"],
        "ppe": TABLES["ppe"],
        "capture": {"sample_rate_gsps": 256},
    }
    first, second = (capture.samples for capture in simulated.captures)
    profile = rxdsp.estimate(tables, [first.T * 1e-3, second[::2] + 1j * second[1::2]], reference=7 * simulated.pattern)
    np.testing.assert_allclose(profile.power_dbm, expected.power_dbm, atol=1e-3)


def test_a_capture_that_is_given_twice_is_used_once(measured):
    simulated, expected = measured
    tables = {name: TABLES[name] for name in ("signal", "link", "ppe")}
    profile = rxdsp.estimate(tables, [*simulated.captures] * 2, reference=simulated.pattern)
    assert (profile.captures_used, profile.captures_rejected) == (2, 2) and "repeat" in profile.warnings[-1]
    np.testing.assert_allclose(profile.sigma_db, expected.sigma_db, rtol=0.01)


def test_no_usable_capture_is_an_error_with_the_reason(measured):
    with pytest.raises(rxdsp.RxdspError, match="sample_rate_gsps"):
        rxdsp.estimate({"signal": TABLES["signal"]}, measured[0].captures[0].samples, reference=measured[0].pattern)


def test_a_saved_profile_is_strict_json_and_loads_whole(measured, tmp_path):
    profile = measured[1]
    profile.save(tmp_path)
    content = json.loads((tmp_path / "profile.json").read_text(), parse_constant=pytest.fail)
    assert content["derivative_db_per_km"][0] is None
    assert rxdsp.Profile.load(tmp_path).to_dict() == content
    rows = list(csv.DictReader((tmp_path / "profile.csv").read_text().splitlines()))
    assert [float(row["power_dbm"]) for row in rows] == pytest.approx(profile.power_dbm, abs=1e-4)
    assert (tmp_path / "profile.png").read_bytes().startswith(b"\x89PNG")


def test_the_plot_and_the_summary_show_the_loss(measured):
    profile = measured[1]
    axes = profile.plot(Figure().subplots())
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), profile.power_dbm)
    assert any("at 56." in text.get_text() for text in axes.texts)
    assert "Loss: 1." in profile.summary()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("ppe.stepkm=1", r"Did you mean ppe\.step_km"),
        ("signal.baud_gbd=96e9", "give it in GBd"),
        ("signal.carrier_thz=1550", "1550 nm is 193.41 THz"),
        ("link.spans=[{dispersion_ps_nm_km=17}]", "length_km: missing"),
    ],
)
def test_a_bad_config_names_the_cause(tmp_path, override, message):
    with pytest.raises(rxdsp.RxdspError, match=message):
        config_in(tmp_path, override)
