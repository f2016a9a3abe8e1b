"""Pumps, like spans and dispersion outside the spans, on profiles that are drawn from the link model itself."""

from dataclasses import replace

import numpy as np
import pytest

from rxdsp.ppe.events.like_spans import with_shared_slopes
from rxdsp.ppe.events.linkfit import LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.model_averaging import Rivals
from rxdsp.ppe.events.outside import Outside
from rxdsp.ppe.events.search import search
from rxdsp.ppe.events.shapes import Pump, Slopes
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.stability import Spectrum

SPANS = 12
ENDS_KM = 60.0 * np.arange(SPANS + 1)
FIBRE = Fibre(tuple(ENDS_KM), tuple(-26 * ENDS_KM), (0.0,) * (SPANS + 1), (0.8,) * SPANS)
CABLE = LinkModel(ENDS_KM, ENDS_KM, np.zeros(SPANS), Slopes(np.full(SPANS, 0.165)))


def searches(truth, draws):
    """For each draw: the fit with every span by itself, and with the slope that they share."""
    theory, rng = Spectrum(64e9, 0.1, 0.98).theory(Layout(FIBRE, (4,) * SPANS).sloped()), np.random.default_rng(0)
    (fine_km, smearing), covariance = theory.smearing(), np.linalg.inv(theory.gram(2)) / 1e9
    for power_mw in rng.multivariate_normal(smearing @ truth.mean_power(fine_km), covariance, draws):
        fitter = LinkFitter(power_mw, covariance, fine_km, smearing)
        alone = search(fitter, fitter.start(ENDS_KM, np.zeros(SPANS)), 1e-3).fitted
        yield alone.model, search(fitter, with_shared_slopes(alone, np.zeros(SPANS)), 1e-3).fitted.model


def test_like_spans_tell_a_loss_from_a_steep_span():
    alone, shared = zip(*searches(CABLE.with_step(318, 3), 6), strict=True)
    assert sum(model.steps.db.size for model in alone) <= 3
    for model in shared:
        assert model.steps.vector == pytest.approx([318, 3], abs=4) and abs(model.steps.db[0] - 3) < 0.8


def test_a_span_that_is_somewhat_steeper_than_its_like_has_no_loss():
    steeper = replace(CABLE, slopes=Slopes(np.where(np.arange(SPANS) == 5, 0.2, 0.165)))
    assert not any(shared.steps.db.size or shared.further for _, shared in searches(steeper, 6))


def test_a_fit_that_stopped_short_of_its_minimum_gives_no_further_loss_a_chance():
    theory = Spectrum(64e9, 0.1, 0.98).theory(Layout(FIBRE, (12,) * SPANS).sloped())
    (fine_km, smearing), covariance = theory.smearing(), np.linalg.inv(theory.gram(2)) / 1e11
    fitter = LinkFitter(smearing @ CABLE.mean_power(fine_km), covariance, fine_km, smearing)
    best = fitter.fit(CABLE)
    short = np.random.default_rng(0).multivariate_normal(0 * best.model.vector, best.covariance / 20)
    stopped = replace(best, residual=best.residual + best.jacobian @ short)
    assert Rivals(fitter, stopped).loss_chances == pytest.approx(Rivals(fitter, best).loss_chances, abs=1e-3)


def test_the_quick_derivatives_are_those_of_one_parameter_at_a_time():
    outside = replace(Outside.of(Layout(FIBRE.measured(-19000), (4,) * SPANS)), ahead=0.004, behind=0.001)
    pumps = {Pump(2): 5.0, Pump(7): 8.0, Pump(7, is_forward=True): 6.0}
    model = replace(CABLE.with_step(318, 3).with_pumps(pumps), outside=outside)
    edges_km = np.linspace(-15, 735, 333)
    probes = [model.with_vector(model.vector + step).mean_power(edges_km) for step in 1e-6 * np.eye(len(model.vector))]
    np.testing.assert_allclose(
        model.power_slopes(edges_km).toarray(), (probes - model.mean_power(edges_km)) * 1e6, atol=1e-6
    )
    np.testing.assert_allclose(model.axis_km(model.link_km(edges_km)), edges_km, atol=1e-9)
    assert model.link_km(np.array([0.004 * 720, 0.999 * 720])) == pytest.approx([0, 720])
