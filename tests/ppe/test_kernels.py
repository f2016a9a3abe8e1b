"""Each compiled kernel of the estimator against NumPy and SciPy, and what happens where they do not compile."""

import os
import subprocess
import sys

import numpy as np
import pytest

from rxdsp.ppe.forward import kernels, plain_kernels, propagate, vector_fft, vector_kernels, vectors
from rxdsp.ppe.forward.grid import BOX, Grid
from rxdsp.ppe.forward.periodic import PeriodicFibre
from rxdsp.ppe.link.layout import Layout
from tests.ppe.support import BAUD_HZ, FIBRE, sent_spectrum

POINTS = 512


def noise(*shape, seed=0):
    return (np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


def batch(points, seed, size=1.0):
    packed = vectors.zeros(points)
    vectors.set_rows(packed, size * noise(vectors.LANES, points, seed=seed))
    return packed


@pytest.mark.parametrize("points", [256, 4096, 8192])
def test_the_vector_transform_is_the_dft(points):
    x, table = vectors.zeros(points), vectors.twiddles(points)
    x[:] = np.random.default_rng(0).normal(size=x.shape)
    before, response = x[:, 0] + 1j * x[:, 1], np.exp(0.1j * np.arange(points)).astype(np.complex64)
    vector_fft.forward(x, table)
    spectrum = np.fft.fft(before, axis=0)
    np.testing.assert_allclose(x[:, 0] + 1j * x[:, 1], spectrum[vectors.bins(points)], atol=1e-3)
    vector_fft.inverse(x, response, table, x)
    spectrum[vectors.bins(points)] *= response[:, None]
    np.testing.assert_allclose((x[:, 0] + 1j * x[:, 1]) / points, np.fft.ifft(spectrum, axis=0), atol=1e-5)


def test_the_stages_of_the_transform_are_short_dfts():
    x, table = batch(16, 0), vectors.twiddles(16)
    before = vectors.as_rows(x)
    vector_fft._split(x, 0, 16, 4, table)
    legs = np.fft.fft(before.reshape(-1, 4, 4), axis=1) * np.exp(-2j * np.pi * np.outer(range(4), range(4)) / 16)
    np.testing.assert_allclose(vectors.as_rows(x), legs[:, [0, 2, 1, 3]].reshape(-1, 16), atol=1e-5)
    vector_fft._join(x, 0, 16, 4, table)
    vector_fft._pairs(x, 0, 16)
    np.testing.assert_allclose(vectors.as_rows(x), np.fft.fft(4 * before.reshape(-1, 8, 2)).reshape(-1, 16), atol=1e-5)


def arguments_of(name, other):
    """The last array that is a batch takes the result."""
    turn, table = np.exp(1j * noise(POINTS).real), vectors.twiddles(POINTS)
    wide, mean, other = batch(POINTS, 1, (4 * POINTS) ** -0.5), np.float32(1.5), np.float32(other)
    band = (np.arange(POINTS) % 5 - 1).astype(np.int8)
    return {
        "cubic_spectrum": (wide, turn, mean, other, table, batch(POINTS, 2)),
        "kerr_step": (wide, turn, np.float32(0.05), mean, other, np.float32(1 / POINTS), table),
        "add_back": (batch(POINTS, 1), turn, np.complex64(0.3 - 2j), batch(POINTS, 2)),
        "add_overlap": (batch(POINTS, 1), turn, batch(POINTS, 2), band, batch(4, 3)),
    }[name]


@pytest.mark.parametrize("other", [0, 1])
@pytest.mark.parametrize("name", ["cubic_spectrum", "kerr_step", "add_back", "add_overlap"])
def test_a_vector_kernel_is_its_plain_twin(name, other):
    results = []
    for module in (vector_kernels, plain_kernels):
        getattr(module, name)(*(arguments := arguments_of(name, other)))
        results.append(vectors.as_rows([array for array in arguments if array.ndim == 3][-1]))
    np.testing.assert_allclose(*results, atol=1e-5 * abs(results[1]).max())


@pytest.mark.parametrize("polarisations", [1, 2])
def test_the_kernels_of_the_columns(polarisations):
    field, other = noise(3, polarisations, 2 * BOX), noise(3, polarisations, 2 * BOX, seed=1)
    cubic, total, phases = field.copy(), other.copy(), np.empty((3, 2), np.float32)
    propagate._cubic(cubic.view(np.float32), np.float32(1.5))
    np.testing.assert_allclose(cubic, (np.sum(abs(field) ** 2, axis=1, keepdims=True) - 1.5) * field, atol=2e-5)
    propagate._add_back(field, fibre := noise(2 * BOX, seed=2), np.complex64(0.5j), total)
    np.testing.assert_allclose(total, other + 0.5j * field * fibre.conj(), atol=1e-5)
    propagate._box_phase(field, other, phases)
    np.testing.assert_allclose(phases, (field.conj() * other).imag.sum(1).reshape(3, 2, BOX).mean(2), atol=1e-5)


def change_by_split_step():
    sent = sent_spectrum(2048, 2)
    return PeriodicFibre(Grid(2048, BAUD_HZ, 0.1), Layout(FIBRE, (4,)), 2).split_step(sent, np.full(4, 9.0)) - sent


def test_the_vector_kernels_are_used_where_they_work():
    assert kernels.batch_kernels() is vector_kernels


def test_kernels_that_give_wrong_values_are_not_used(monkeypatch):
    monkeypatch.setattr(vector_kernels, "kerr_step", lambda *arguments: None)
    with pytest.warns(RuntimeWarning, match="wrong values"):
        assert kernels.batch_kernels.__wrapped__() is plain_kernels


def test_scipy_stands_in_where_the_vector_type_does_not_compile(tmp_path):
    script = (
        "import sys, numpy; from rxdsp.ppe.forward import simd; simd.PAIR = simd.FLOATS\n"
        "from tests.ppe.test_kernels import change_by_split_step; numpy.save(sys.argv[1], change_by_split_step())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", script, tmp_path / "change.npy"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "SciPy's is used" in done.stderr
    expected = change_by_split_step()
    assert np.linalg.norm(np.load(tmp_path / "change.npy") - expected) < 1e-4 * np.linalg.norm(expected)
