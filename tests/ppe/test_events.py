"""The event search on profiles drawn from their covariance."""

import numpy as np

from rxdsp.ppe.events.linkfit import LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.search import search
from rxdsp.ppe.events.shapes import Slopes
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.stability import Spectrum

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


def test_a_loss_of_the_detectable_size_is_found_about_nine_times_in_ten():
    healthy = next(searches(HEALTHY, 1))
    size_db = np.interp(20, healthy.places_km, healthy.detectable_db)
    assert 42 <= sum(result.fitted.model.steps.db.size for result in searches(HEALTHY.with_step(20, size_db), 60)) <= 59
