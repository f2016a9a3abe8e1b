"""The paper's dense method against a plain split-step, and the fast solve against the dense method."""

import numpy as np
import pytest

from rxdsp.config.estimation import PpeSettings
from rxdsp.ppe import least_squares
from rxdsp.ppe.fit.equations.carrier import CarrierTerms
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.gauss_newton import correlation_profile
from rxdsp.ppe.fit.solve import solve
from rxdsp.ppe.model.layout import Layout, Nodes
from rxdsp.ppe.model.propagation.grid import Grid
from rxdsp.ppe.model.propagation.matrix import build_columns
from tests.ppe.support import BAUD_HZ, FIBRE, RATE_HZ, as_field, as_spectrum, sent_spectrum

LAYOUT, STEP_KM = Layout(FIBRE, (6,)), 2.0
POWER_MW = np.array([0.5, 0.4, 0.35, 0.2, 0.15, 0.3])


def split_step(field):
    """With one Kerr phase at each cell's centre, and no code of the product."""
    w = 2e-12 * np.pi * np.fft.fftfreq(field.shape[1], 1 / RATE_HZ)
    half_cell = np.exp(1j * (-250 * w**2 / 2 - 1.5 * w**3 / 6) / 12)
    for power_mw in POWER_MW:
        field = np.fft.ifft(np.fft.fft(field) * half_cell)
        phase = 1.3e-3 * power_mw * STEP_KM * (8 / 9 if len(field) == 2 else 1)
        field = np.fft.ifft(np.fft.fft(field * np.exp(1j * phase * np.sum(abs(field) ** 2, axis=0))) * half_cell)
    return field


@pytest.mark.parametrize("polarisations", [1, 2])
def test_the_paper_recovers_a_profile_behind_any_gain_and_phase(polarisations):
    sent = as_field(sent_spectrum(2048, polarisations))
    g = least_squares.matrix_g(sent, RATE_HZ, FIBRE, LAYOUT.z_km, STEP_KM)
    linear, received = least_squares.linear_term(sent, RATE_HZ, FIBRE), split_step(sent)
    found = least_squares.solve_augmented(g, linear, received * 0.3 * np.exp(2j))
    np.testing.assert_allclose(least_squares.power_mw(found, 1.3, polarisations), POWER_MW, rtol=0.01)

    # Equation (11) itself needs the mean nonlinear phase taken out.
    mean_phase = 1.3e-3 * POWER_MW.sum() * STEP_KM * (2 if polarisations == 1 else 1.5 * 8 / 9)
    found = least_squares.solve(g, received * np.exp(-1j * mean_phase) - linear)
    np.testing.assert_allclose(least_squares.power_mw(found, 1.3, polarisations), POWER_MW, rtol=0.01)


@pytest.fixture(scope="module")
def both():
    """The fast G at the cells' centres, and the dense one cut to the same band: (bins, cells) per mW."""
    sent, grid = sent_spectrum(2048, 2), Grid(2048, BAUD_HZ, 0.1)
    share, phase_per_mw = LAYOUT.z_km / 12, LAYOUT.phase_per_mw(2)
    matrix, phases, _ = build_columns(grid, Nodes(np.arange(6), -250 * share, 1.5 * share, phase_per_mw), sent)
    g = least_squares.matrix_g(as_field(sent), RATE_HZ, FIBRE, LAYOUT.z_km, STEP_KM) * phase_per_mw / STEP_KM
    dense = np.array([grid.banded(as_spectrum(column.reshape(2, -1), FIBRE)).ravel() for column in g.T], complex).T
    return Columns(grid, sent, matrix, phases, False), dense


def test_the_fast_columns_are_equation_9(both):
    columns, dense = both
    fast = columns.matrix.transpose(0, 2, 3, 1).reshape(-1, 6)
    np.testing.assert_allclose(fast, dense, atol=1e-5 * abs(dense).max())


def test_the_paper_method_is_equation_11(both):
    (columns, dense), rng = both, np.random.default_rng(1)
    perturbation = dense @ rng.uniform(1, 5, 6) + rng.normal(0, 1e-3, (len(dense), 2)) @ [1, 1j]
    data = columns.project(perturbation.reshape(64, 2, -1).astype(np.complex64))
    solution = solve(equations := columns.equations(data, CarrierTerms.none(6)), PpeSettings())
    np.testing.assert_allclose(solution.values, least_squares.solve(dense, perturbation), rtol=1e-3)
    expected = least_squares.covariance(dense, 2e-6)
    np.testing.assert_allclose(solution.covariance, expected, atol=0.03 * expected.max())
    expected = least_squares.correlation(dense, perturbation)
    np.testing.assert_allclose(correlation_profile(equations, solution.response), expected, rtol=1e-4)


def test_the_augmented_method_is_remark_1_where_the_receiver_is_flat(both):
    (plain, dense), power_mw = both, np.linspace(9, 5, 6)
    columns, sent = Columns(plain.grid, plain.sent, plain.matrix, plain.phases, True), plain.grid.banded(plain.sent)
    received = (sent + (dense @ power_mw).reshape(sent.shape)) * 0.9 * np.exp(0.2j)
    received += np.random.default_rng(2).normal(0, 1e-6, (*sent.shape, 2)) @ [1, 1j]
    data = columns.project((received - sent).astype(np.complex64))
    fast = solve(columns.equations(data, CarrierTerms.none(6)), PpeSettings()).values
    np.testing.assert_allclose(fast, least_squares.solve_augmented(dense, sent, received), rtol=2e-3)
