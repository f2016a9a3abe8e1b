"""A new kind of link part or span shape works with no change to the product. The kinds here exist only in this file."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest

from rxdsp.config.estimation import PpeSettings
from rxdsp.ppe import least_squares
from rxdsp.ppe.events.linkfit import LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.search import search
from rxdsp.ppe.events.shapes import Prior, Slopes, SpanShape, span_of
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.field_model import Observed
from rxdsp.ppe.fit.gauss_newton import Fitter
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.part import Birefringence, FibreSection, LinkPart, Parameter, RollOff
from rxdsp.ppe.model.propagation.grid import Grid
from rxdsp.ppe.model.propagation.periodic import PeriodicFibre
from rxdsp.ppe.model.stability import Spectrum
from rxdsp.ppe.observation import Carrier
from rxdsp.ppe.parts.search import UNKNOWNS
from tests.ppe.support import BAUD_HZ, FIBRE, RATE_HZ, as_field, as_spectrum, dense_light, sent_spectrum

GAMMA_PER_MW_KM = 1.3e-3 * 8 / 9


@dataclass(frozen=True)
class Pdl(LinkPart):
    """Between right and left circular polarisations."""

    pdl_db: float

    FITTED: ClassVar = {"pdl_db": Parameter(step=0.1, sigma=2.0)}

    def apply(self, spectrum, f_hz):
        half = self.pdl_db * np.log(10) / 40
        return np.array([[np.cosh(half), -1j * np.sinh(half)], [1j * np.sinh(half), np.cosh(half)]]) @ spectrum

    def undo(self, spectrum, f_hz):
        return replace(self, pdl_db=-self.pdl_db).apply(spectrum, f_hz)


# Two spans, so that a part also lies on a span end.
TWO_SPANS = FIBRE.split(6.0)
WITH_PARTS = replace(TWO_SPANS, parts=(RollOff(0.0, BAUD_HZ, 1.0), Pdl(6.0, 3.0), Birefringence(6.0, BAUD_HZ, 0.3)))


@pytest.mark.parametrize("part", [*WITH_PARTS.parts, FibreSection(0.0, -250.0, 1.5)], ids=lambda x: type(x).__name__)
def test_a_part_is_undone(part):
    sent, f_hz = sent_spectrum(64, 2), np.fft.fftfreq(128, 0.5 / BAUD_HZ)
    assert np.linalg.norm(part.apply(sent, f_hz) - sent) > 0.03
    np.testing.assert_allclose(part.undo(part.apply(sent, f_hz), f_hz), sent, atol=1e-6)


@pytest.mark.parametrize("fibre", [WITH_PARTS, replace(FIBRE, parts=(Pdl(5.0, 3.0),))], ids=["span ends", "in a cell"])
def test_every_fast_path_takes_a_new_part(fibre):
    sent, grid, layout = sent_spectrum(3072, 2), Grid(3072, BAUD_HZ, 0.1), Layout.with_step(fibre, 2.0)
    columns, uniform_mw = Columns.build(grid, layout, sent, False), np.ones(6)
    first_order, z_km = columns.first_order(uniform_mw), np.arange(0.05, 12, 0.1)
    with_parts, without = (grid.banded(dense_light(sent, f, z_km, 0.1)) * GAMMA_PER_MW_KM for f in (fibre, FIBRE))
    # Only at a span end do the nodes allow for a jump. Elsewhere a part counts as lying between two of them.
    tolerance = 0.004 if fibre is WITH_PARTS else 0.03
    assert np.linalg.norm(first_order - with_parts) < tolerance * np.linalg.norm(with_parts)
    assert np.linalg.norm(without - with_parts) > 0.15 * np.linalg.norm(with_parts)

    periodic, size = PeriodicFibre(grid, layout, 2), np.linalg.norm(first_order)
    assert np.linalg.norm(grid.banded(periodic.first_order(sent, uniform_mw) - sent) - first_order) < 0.002 * size
    assert np.linalg.norm(grid.banded(periodic.split_step(sent, uniform_mw) - sent) - first_order) < 0.03 * size


def test_refinement_fits_the_parameter_of_a_new_part():
    sent, grid, rng = sent_spectrum(4096, 2), Grid(4096, BAUD_HZ, 0.1), np.random.default_rng(0)
    truth, field = replace(TWO_SPANS, parts=(Pdl(6.0, 1.5),)), as_field(sent)
    received = least_squares.linear_term(field, RATE_HZ, truth) + GAMMA_PER_MW_KM * 0.3 * sum(
        least_squares.column_g(field, RATE_HZ, truth, z_km, 0.1) for z_km in np.arange(0.05, 12, 0.1)
    )
    total = np.fft.ifft(as_spectrum(received, truth), norm="forward") + rng.normal(0, 3e-4, (*sent.shape, 2)) @ [1, 1j]
    observed = Observed(total.astype(np.complex64), np.ones(8192, np.float32), Carrier(1e6, 0.0), 1.0)

    layout = Layout(replace(truth, parts=(Pdl(6.0, 1.0),)), (3, 3))
    fitter = Fitter(Columns.build(grid, layout, sent, True), layout, observed, PpeSettings(), UNKNOWNS)
    fit = fitter.converged(fitter.plain())
    assert fit.refined
    assert fit.parts[-1].pdl_db == pytest.approx(1.5, abs=0.05)
    np.testing.assert_allclose(fit.power_mw, 0.3, rtol=0.02)


@dataclass(frozen=True)
class BackwardPumps(SpanShape):
    gain_db: np.ndarray

    def loss_db(self, ends_km, z_km):
        span = span_of(ends_km, z_km)
        return -self.gain_db[span] * np.exp(-(ends_km[span + 1] - z_km) / 17)

    @property
    def vector(self):
        return self.gain_db

    def with_vector(self, vector):
        return BackwardPumps(vector)

    def prior(self, length_km, is_change):
        return Prior(np.zeros(len(self.gain_db)), np.full(len(self.gain_db), 20.0))

    def split(self, span, z_km):
        return BackwardPumps(np.insert(self.gain_db, span, 0))


def test_the_event_search_takes_a_new_span_shape():
    ends_km = np.array([0.0, 50.0, 100.0])
    layout = Layout(Fibre(tuple(ends_km), (0.0, -1050.0, -2100.0), (0.0, 0.0, 0.0), (1.3, 1.3)), (25, 25))
    theory, pumps = Spectrum(100e9, 0.1, 0.98).theory(layout), BackwardPumps(np.array([6.0, 4.0]))
    truth = LinkModel(ends_km, ends_km, np.full(2, 5.0), Slopes(np.full(2, 0.2)), further=(pumps,)).with_step(64.7, 1)
    (fine_km, smearing), covariance = theory.smearing(), np.linalg.inv(theory.gram(2)) / 2e10
    power_mw = np.random.default_rng(0).multivariate_normal(smearing @ truth.mean_power(fine_km), covariance)
    fitter = LinkFitter(power_mw, covariance, fine_km, smearing)
    start = replace(fitter.start(ends_km, np.zeros(2)), further=(BackwardPumps(np.zeros(2)),))
    found = search(fitter, start, 1e-3).fitted.model
    np.testing.assert_allclose(found.further[0].gain_db, pumps.gain_db, atol=0.3)
    np.testing.assert_allclose(found.steps.vector, [64.7, 1], atol=0.1)
