"""Parts in the event table. test_deployed.py has the steady ones."""

import numpy as np
import pytest

from rxdsp.dsp.recovery.jones import PAULI
from rxdsp.ppe.parts.filter import Passband, unplaced_filters
from rxdsp.ppe.parts.pdl import Pdl, size_db
from tests.links import assert_parts, measure, parts

F_BAUD = (np.arange(64) - 31.5) / 32 * 0.98


def tilt_of(matrix):
    square = matrix.conj().T @ matrix
    return np.einsum("sij,ji->s", PAULI, square).real / np.trace(square).real


def test_an_element_has_its_own_size_behind_any_other():
    for first, second in np.random.default_rng(1).normal(0, 2, (20, 2, 3)):
        ahead, element = Pdl(0, tuple(first)).matrix, Pdl(0, tuple(second)).matrix
        assert size_db(tilt_of(ahead), tilt_of(element @ ahead)) == pytest.approx(np.linalg.norm(second), abs=1e-3)


def test_pdl_on_new_axes_in_each_capture_keeps_its_place_and_size(tmp_path):
    drifting = "simulation.pdl=[{z_km=13, pdl_db=1, drifts=true}, {z_km=44, pdl_db=1.5, drifts=true}]"
    profile = measure(
        tmp_path, drifting, "simulation.captures=3", "simulation.step_km=0.5", "simulation.pattern_symbols=4096"
    )[0]
    assert_parts(profile, [{"z_km": 13, "pdl_db": 1}, {"z_km": 44, "pdl_db": 1.5}])


def test_an_echo_in_too_little_nonlinear_light_has_a_size_and_no_place(tmp_path):
    echo = "simulation.echoes=[{z_km=20, level_db=-30, delay_ns=12.3}]"
    profile = measure(tmp_path, echo, "simulation.launch_dbm=-4", "simulation.losses=[]", "simulation.step_km=2")[0]
    assert_parts(profile, [{"level_db": -30, "delay_ns": 12.3}])
    (event,) = parts(profile)
    assert event is profile.events[-1] and event["z_km"] is None
    assert event["within_km"][0] < 20 < event["within_km"][1]
    assert "Echo: -30.0 +- 0.1 dB, delay 12.300 +- 0.001 ns, not placed" in profile.summary()


def test_a_lopsided_edge_is_a_filter_unless_it_cuts_the_noise_too():
    droop, flat = 10 ** (-0.4 * F_BAUD**2), np.ones(64)
    edge = Passband(0, 104, 6, 5).response(96e9 * F_BAUD)
    (found,) = unplaced_filters(droop * edge, flat, F_BAUD, 96e9)
    assert [value for value, _ in found.figures.values()] == pytest.approx([104, 6], abs=1)
    assert unplaced_filters(droop * edge, edge**2 + 1e-6, F_BAUD, 96e9) == []
    assert unplaced_filters(droop * Passband(0, 90, 0, 5).response(96e9 * F_BAUD), flat, F_BAUD, 96e9) == []
    assert unplaced_filters(droop * 10 ** (0.3 * F_BAUD), flat, F_BAUD, 96e9) == []
