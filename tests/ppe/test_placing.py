"""Configs whose span ends are not where the amplifiers are. The true link has one at 44 km."""

import pytest

import rxdsp
from rxdsp.sim.source import simulate
from tests.links import LOSS_KM, config_in, error_db, losses, rms


@pytest.fixture(scope="module")
def told(tmp_path_factory):
    folder = tmp_path_factory.mktemp("link")
    simulated = simulate(config_in(folder))

    def profile_for(first_km, second_km, *overrides):
        lengths = (f"link.spans.0.length_km={first_km}", f"link.spans.1.length_km={second_km}")
        return rxdsp.estimate(config_in(folder, *lengths, *overrides), simulated.captures), simulated.truth

    return profile_for


@pytest.mark.parametrize("end_km", [20, 36, 50, 55, 70])
def test_a_span_end_with_no_amplifier_moves_nothing(told, end_km):
    profile, truth = told(end_km, 84 - end_km)
    assert [event["z_km"] for event in profile.events if event["kind"] == "amplifier"] == [pytest.approx(44, abs=0.2)]
    assert losses(profile) == [pytest.approx(truth.losses[0], abs=0.4)]
    assert rms(error_db(profile, truth)) < 0.3
    (warning,) = profile.warnings
    assert f"shows at 44.0 km, and none at the span end at {end_km} km" in warning


def test_a_change_of_fibre_type_stays_where_the_config_puts_it(told):
    profile, _ = told(36, 48, "link.spans.0.gamma_per_w_km=1.1")
    assert [span["end_km"] for span in profile.spans] == pytest.approx([36, 44, 84], abs=0.2)


@pytest.mark.parametrize("path", ["ppe.memory_gb=2", "ppe.memory_gb=0.001"])
def test_a_length_that_may_be_wrong_is_a_warning(told, path):
    profile, _ = told(46, 40, path)
    assert any("from 0 to 46 km has the dispersion of 44.0 km" in warning for warning in profile.warnings)
    assert abs(losses(profile)[0][0] - LOSS_KM) < 2.5
