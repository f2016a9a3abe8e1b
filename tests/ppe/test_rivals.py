"""Sigmas and events where a loss, a slope and a pump fit alike, on profiles that are drawn from their covariance."""

from dataclasses import replace

import numpy as np
import pytest

from rxdsp.dsp.reference.pattern import Launch
from rxdsp.ppe.events import describe
from rxdsp.ppe.events.reading import read_fit
from rxdsp.ppe.events.shapes import Pump
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.plan import Conditions, expected_fit, forecast, healthy_link
from rxdsp.ppe.setup import Setup
from tests.links import config_in

SPANS = f"link.spans=[{','.join(['{length_km=60, dispersion_ps_nm_km=17, gamma_per_w_km=1.3}'] * 2)}]"
GIVEN = Conditions(snr=50, symbols=1e6)


class Link:
    def __init__(self, folder, step_km, launch_dbm=8):
        self.setup = Setup(config_in(folder, SPANS, f"ppe.step_km={step_km}"), None)
        self.layout, self.spectrum = self.setup.layout().sloped(), self.setup.spectrum()
        self.healthy = healthy_link(self.layout, launch_dbm, 0.2)

    def readings(self, model, draws, given=GIVEN):
        fit = expected_fit(self.setup, self.layout, self.spectrum, model, given)
        estimator = Measurement(Launch((False, False)), self.spectrum, self.setup.solve_settings)
        for values in np.random.default_rng(0).multivariate_normal(fit.power_mw, fit.covariance, draws):
            yield read_fit(estimator, replace(fit, solution=replace(fit.solution, values=values)))


def losses(reading):
    return [event for event in describe.events(reading) if event["kind"] == "loss"]


def test_a_loss_in_a_span_of_three_cells_is_covered_by_the_sigmas(tmp_path):
    link, own_pulls = Link(tmp_path, 20), []
    for z_km in (75, 85, 95):
        for reading in link.readings(link.healthy.with_step(z_km, 2.0), 2):
            span = describe.spans(reading)[1]
            assert abs(span["launch_dbm"] - 8) < 4 * span["launch_sigma_db"]
            assert abs(span["total_loss_db"] - 14) < 4 * span["total_loss_sigma_db"]
            # In the middle of the second cell, such a loss leaves three cells on one straight line.
            assert span["may_hold_loss"] or z_km == 85
            own_pulls.append(abs(span["launch_dbm"] - 8) / reading.search.fitted.sigmas.levels_db[1])
    assert max(own_pulls) > 4


def test_fine_cells_leave_no_rival_and_no_wider_sigma(tmp_path):
    link = Link(tmp_path, 2, launch_dbm=12)
    for reading in link.readings(link.healthy, 3):
        assert not any(span["may_hold_loss"] for span in describe.spans(reading))
        assert reading.sigmas.levels_db == pytest.approx(reading.search.fitted.sigmas.levels_db, abs=0.03)


def test_the_uncertainties_of_a_loss_match_its_scatter(tmp_path):
    link = Link(tmp_path, 3, launch_dbm=5)
    found = [event for reading in link.readings(link.healthy.with_step(74.7, 1.5), 40) for event in losses(reading)]
    assert len(found) == 40
    for value, sigma, true in (("z_km", "z_sigma_km", 74.7), ("loss_db", "loss_sigma_db", 1.5)):
        assert np.sqrt(np.mean([((event[value] - true) / event[sigma]) ** 2 for event in found])) == pytest.approx(
            1, abs=0.3
        )


def test_pumps_at_both_ends_of_a_span_are_sized_and_are_no_events(tmp_path):
    link, pumps = Link(tmp_path, 3, launch_dbm=4), {Pump(0): 9.0, Pump(0, is_forward=True): 10.0, Pump(1): 7.0}
    for reading in link.readings(link.healthy.with_pumps(pumps), 2):
        first, second = describe.spans(reading)
        assert (first["raman_gain_db"], first["forward_raman_gain_db"]) == pytest.approx((9, 10), abs=1)
        assert (second["raman_gain_db"], second["forward_raman_gain_db"]) == (pytest.approx(7, abs=0.6), 0)
        assert [event["z_km"] for event in describe.events(reading)] == pytest.approx([60], abs=1)


def test_the_plan_asks_for_the_captures_that_list_a_loss(tmp_path):
    link = Link(tmp_path, 3, launch_dbm=2)
    planned = forecast(link.setup, link.layout, link.spectrum, link.healthy, GIVEN)
    captures, lossy = np.interp(85, planned.places_km, planned.captures(0.3)), link.healthy.with_step(85, 0.3)
    too_few, enough = (
        np.mean([len(losses(one)) for one in link.readings(lossy, 25, replace(GIVEN, symbols=count * GIVEN.symbols))])
        for count in (captures / 4, captures)
    )
    assert too_few < 0.3 and enough > 0.7
