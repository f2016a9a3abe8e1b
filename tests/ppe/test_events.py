"""The event search on profiles drawn from their covariance."""

import numpy as np
import pytest

from rxdsp.ppe.events import describe
from rxdsp.ppe.events.linkfit import LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.search import search
from rxdsp.ppe.events.shapes import Slopes
from rxdsp.ppe.link.fibre import Fibre
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.stability import Spectrum
from rxdsp.ppe.plan import Conditions, forecast

LAYOUT = Layout(Fibre((0.0, 50.0, 100.0), (0.0, -1050.0, -2100.0), (0.0, 0.0, 0.0), (1.3, 1.3)), (25, 25))
SPECTRUM = Spectrum(100e9, 0.1, 0.98)
ENDS_KM = np.array([0.0, 50.0, 100.0])
HEALTHY = LinkModel(ENDS_KM, ENDS_KM, np.array([5.0, 5.0]), Slopes(np.array([0.2, 0.2])))
SNR, SYMBOLS = 50, 1e6


def searches(model, draws, rate=1e-3, captures=1):
    theory, rng = SPECTRUM.theory(LAYOUT), np.random.default_rng(0)
    fine_km, smearing = theory.smearing()
    covariance = np.linalg.inv(theory.gram(2)) / (4 * SNR * SYMBOLS * captures)
    for power_mw in rng.multivariate_normal(smearing @ model.mean_power(fine_km), covariance, draws):
        fitter = LinkFitter(power_mw, covariance, fine_km, smearing)
        yield search(fitter, fitter.start(ENDS_KM, np.zeros(2)), rate)


def test_false_losses_come_no_more_often_than_stated():
    false = sum(bool(np.any(result.fitted.model.steps.db > 0)) for result in searches(HEALTHY, 200, rate=0.1))
    assert 4 <= false <= 28


def test_the_uncertainties_of_a_loss_match_its_scatter():
    events = [describe.events(result.fitted) for result in searches(HEALTHY.with_step(64.7, 1.5), 60)]
    found = [event for table in events for event in table if event["kind"] == "loss"]
    assert len(found) == 60
    for value, sigma, true in (("z_km", "z_sigma_km", 64.7), ("loss_db", "loss_sigma_db", 1.5)):
        assert np.sqrt(np.mean([((event[value] - true) / event[sigma]) ** 2 for event in found])) == pytest.approx(
            1, abs=0.3
        )


def test_a_loss_of_the_detectable_size_is_found_about_nine_times_in_ten():
    healthy = next(searches(HEALTHY, 1))
    size_db = np.interp(20, healthy.places_km, healthy.detectable_db)
    assert 42 <= sum(result.fitted.model.steps.db.size for result in searches(HEALTHY.with_step(20, size_db), 60)) <= 59


def test_the_plan_asks_for_the_captures_that_the_search_needs():
    planned = forecast(LAYOUT, SPECTRUM, Conditions(5, 10 * np.log10(SNR), 0.2, SYMBOLS), 0.2, 1e-3)
    captures = np.interp(75, planned.places_km, planned.captures)
    found = [
        np.mean(
            [result.fitted.model.steps.db.size for result in searches(HEALTHY.with_step(75, 0.2), 40, captures=count)]
        )
        for count in (captures / 4, captures)
    ]
    assert found[0] < 0.3
    assert found[1] > 0.7
