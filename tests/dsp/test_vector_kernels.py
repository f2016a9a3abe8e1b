"""The vector FFT and the kernels around it, against SciPy and their plain twins."""

import numpy as np
import pytest
import scipy.fft

from rxdsp.dsp import fourier
from rxdsp.dsp.vector import choice, compiled, layout, plain
from rxdsp.dsp.vector.plan import plan
from rxdsp.packet import read_only
from tests.dsp.signals import batch, noise, relative_error

SIZES = [2, 8, 30, 77, 256, 1600, 2048, 7168, 11 * 13 * 16, 97 * 24, *np.random.default_rng(0).integers(16, 400, 12)]


@pytest.mark.parametrize("points", SIZES)
def test_the_vector_transform_is_the_dft_at_any_size(points):
    """Prime factors above 7 go through `_any_radix`."""
    x, stages, response = batch(0, points := int(points)), plan(points), noise(1, points)
    before = layout.as_rows(x)
    compiled.forward(x, stages.stages, stages.twiddles)
    spectrum = np.fft.fft(before)
    assert relative_error(layout.as_rows(x), spectrum[:, stages.bins]) < 2e-6
    compiled.inverse(x, response, stages.stages, stages.twiddles, x)
    assert relative_error(layout.as_rows(x), points * np.fft.ifft(spectrum * response[stages.places])) < 2e-6


def arguments_of(name):
    stages, order, starts = plan(120), np.random.default_rng(0).permutation(120), 61 * np.arange(layout.LANES)
    ramp = layout.of_lanes(np.exp(1j * noise(2, 2, layout.LANES).real))
    return {
        "forward": (batch(0, 120), stages.stages, stages.twiddles),
        "inverse": (batch(0, 120), noise(1, 120), stages.stages, stages.twiddles, batch(2, 120)),
        "gather": (read_only(noise(0, 1000)), starts, batch(1, 120), order[:61].copy()),
        "scatter": (noise(0, 1000), starts, batch(1, 120), order[:59].copy()),
        "mix_image": (batch(0, 120), order.reshape(60, 2), noise(1, 60, 2), ramp, order[:60].copy(), batch(3, 120)),
        "mix_jones": (batch(0, 120), batch(1, 120), noise(3, 120, 2, 2), batch(4, 4), ramp, order),
    }[name]


@pytest.mark.parametrize("name", ["forward", "inverse", "gather", "scatter", "mix_image", "mix_jones"])
def test_a_compiled_kernel_is_its_plain_twin(name):
    found, expected = arguments_of(name), arguments_of(name)
    getattr(compiled, name)(*found)
    getattr(plain, name)(*expected)
    assert any(not np.array_equal(*pair) for pair in zip(found, arguments_of(name), strict=True))
    assert max(relative_error(*pair) for pair in zip(found, expected, strict=True)) < 1e-5


@pytest.mark.parametrize("shape", [(17, 256), (2, 9, 1000), (16, 8192), (8400,), (2, 7**5), (1, 2, 172800), (3, 1021)])
@pytest.mark.parametrize("norm", ["backward", "forward"])
@pytest.mark.parametrize("name", ["fft", "ifft"])
def test_fourier_is_scipys_transform_and_spares_its_input(shape, norm, name):
    """Through `short_rows` up to 8,192 points, and `long_row` above."""
    x, ours = noise(0, *shape), getattr(fourier, name)
    expected = getattr(scipy.fft, name)(x.astype(complex), norm=norm)
    assert relative_error(ours(x, norm), expected) < 1e-6
    assert relative_error(ours(np.asfortranarray(x), norm), expected) < 1e-6
    np.testing.assert_array_equal(x, noise(0, *shape))
    assert relative_error(ours(x, norm, overwrite_x=True), expected) < 1e-6


def test_the_compiled_kernels_are_used_where_they_work_and_suit_the_size():
    assert choice.kernels_for(4096) is choice.kernels_for(97 * 8) is compiled
    assert choice.kernels_for(3 * 2731) is plain


def test_kernels_that_give_wrong_values_are_not_used(monkeypatch):
    monkeypatch.setattr(compiled, "forward", lambda *arguments: None)
    with pytest.warns(RuntimeWarning, match="wrong values"):
        assert choice.vector_kernels.__wrapped__() is plain
