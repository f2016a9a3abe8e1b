"""Each compiled kernel of the receiver against a slow, obvious twin in NumPy, on complex values."""

from itertools import combinations

import numpy as np
import pytest
from scipy.stats import truncnorm

from rxdsp.dsp.acquisition import training
from rxdsp.dsp.decisions import tracking
from rxdsp.dsp.decisions.constellation import STEPS
from rxdsp.dsp.decisions.tracking import LEAD, REACH, TAPS
from rxdsp.dsp.frontend import clipping, frequency, resample
from rxdsp.dsp.frontend.fibre_response import fibre_response
from rxdsp.dsp.overlap_save import fill_ramp, jones_filtered
from rxdsp.dsp.recovery import phase
from rxdsp.dsp.recovery.phase import BLOCK
from rxdsp.dsp.symbols.insertions import INSERTED_COST, WRONG_COST, inserted
from rxdsp.link import dispersion_phase_rad
from tests.dsp.signals import noise, relative_error, waveform

ROWS = pytest.mark.parametrize("rows", [1, 2])


def unwritten(*shape):
    """NaN, so that an element that a kernel leaves out fails the comparison."""
    return np.full(shape, np.nan, np.complex64)


def test_fill_ramp_is_a_complex_exponential():
    fill_ramp(ramp := unwritten(4099), 1e5, -0.37)
    np.testing.assert_allclose(ramp, np.exp(1j * (1e5 - 0.37 * np.arange(4099))), atol=1e-6)


def test_shift_is_a_product_with_the_carrier():
    field = waveform(8200)
    expected = field * np.exp(-2j * np.pi * 0.013 * np.arange(16400))
    frequency._shift(field, -2 * np.pi * 0.013, out := unwritten(*field.shape))
    assert relative_error(out, expected) < 1e-6
    assert relative_error(frequency.shift(field, 0.013), expected) < 1e-6


@pytest.mark.parametrize("dtype", resample.KERNEL_TYPES)
def test_load_lanes_pairs_shifts_and_scales_the_channels(dtype):
    samples = np.random.default_rng(0).integers(-128, 128, (4, 300)).astype(dtype)
    samples.flags.writeable = False
    starts, mean, scale = np.array([0, 90, 191]), np.float32([1, -2, 0.5, 3]), np.float32([0.1, 0.2, 0.3, 0.4])
    out = unwritten(3, 100)
    resample._load_lanes(samples, np.array([2, 0]), np.array([7, 1]), starts, mean, scale, out.view("f4"))
    lanes = (samples - mean[:, None]) * scale[:, None]
    expected = [lanes[2, start + 7 :][:100] + 1j * lanes[0, start + 1 :][:100] for start in starts]
    assert relative_error(out, np.array(expected)) < 1e-6


def test_the_fibres_response_is_the_phasor_of_its_phase():
    """`_phasors` is a series."""
    f_hz = np.linspace(-1e11, 1e11, 5001)
    expected = np.exp(1j * dispersion_phase_rad(f_hz, -157_000, 900))
    np.testing.assert_allclose(fibre_response(f_hz, -157_000, 900), expected, atol=3e-7)


@ROWS
def test_solve_bands_is_least_squares_in_each_band(rows):
    received, sent = noise(0, 3, rows, training.POINTS), noise(1, 3, rows, training.POINTS)
    response, support = np.zeros((3, training.BANDS, 2, 2), "c8"), np.zeros((3, training.BANDS), "f4")
    training._solve_bands(received, sent, response, support)
    in_band = np.arange(-training.POINTS // 4, training.POINTS // 4).reshape(training.BANDS, -1)
    for block, band in np.ndindex(support.shape):
        y, a = received[block][:, in_band[band]], sent[block][:, in_band[band]]
        matrix, determinant = np.linalg.lstsq(a.T, y.T)[0].T, np.linalg.det(a @ a.conj().T).real
        assert relative_error(response[block, band], matrix if rows == 2 else matrix * np.eye(2)) < 1e-4
        assert support[block, band] == pytest.approx(determinant if rows == 2 else determinant**2, rel=1e-4)


@ROWS
def test_jones_filtering_is_two_matrices_and_a_delay_in_each_block(rows):
    field, filters, matrices = noise(0, rows, 3000), noise(1, 2, 256, 2, 2), noise(2, 19, 2, 2)
    starts, late, owner = 140 * np.arange(19), np.linspace(-0.5, 0.5, 19), np.arange(19) // 17
    found = jones_filtered(field, starts, late, 10, list(filters), owner, matrices).reshape(rows, 19, 236)
    for block, start in enumerate(starts):
        turned = matrices[block, :, :rows] @ np.fft.fft(field[:, start : start + 256])
        filtered = np.einsum("kij,jk->ik", filters[owner[block], :, :rows], turned)
        expected = np.fft.ifft(filtered * np.exp(2j * np.pi * np.fft.fftfreq(256) * late[block]))
        assert relative_error(found[:, block], expected[:, 10:-10]) < 2e-5


@ROWS
def test_correlate_sums_blocks_against_the_periodic_waveform(rows):
    field, period = noise(0, rows, 20 * BLOCK + 5), noise(1, rows, 150)
    sums, power = unwritten(20), np.zeros(20, np.float32)
    phase._correlate(field, np.hstack([period, period[:, :BLOCK]]), 131, sums, power)
    sent = period.take(131 + np.arange(20 * BLOCK), axis=1, mode="wrap").reshape(rows, 20, BLOCK)
    assert relative_error(sums, np.sum(field[:, :-5].reshape(sent.shape) * sent.conj(), axis=(0, 2))) < 1e-6
    assert relative_error(power, np.sum(abs(sent) ** 2, axis=(0, 2))) < 1e-6


def test_follow_is_a_two_sided_exponential_about_the_turning_carrier():
    sums, lag = noise(0, 200), np.subtract.outer(np.arange(200), np.arange(200))
    carrier, gain = phase._follow(sums, 0.3, 0.9)
    expected = np.exp(1j * np.angle((0.9 ** abs(lag) * np.exp(0.3j * lag)) @ sums))
    assert relative_error(carrier, expected) < 1e-6
    assert gain == pytest.approx(np.vdot(expected, sums).real, rel=1e-6)


@ROWS
def test_derotate_joins_the_blocks_carriers_by_straight_lines(rows):
    field, carrier = noise(0, rows, 9 * BLOCK + 5), noise(1, 9)
    phase._derotate(field, carrier, np.float32(0.7), out := unwritten(rows, 9 * BLOCK))
    joined = np.interp(np.arange(9 * BLOCK), np.arange(9) * BLOCK + (BLOCK - 1) / 2, carrier)
    assert relative_error(out, 0.7 * field[:, :-5] * joined.conj()) < 1e-6


def decided(soft):
    """The nearest points of 16QAM, at a pitch of 1."""
    return np.clip(np.floor(soft.real) + 0.5, -1.5, 1.5) + 1j * np.clip(np.floor(soft.imag) + 0.5, -1.5, 1.5)


STEP_MIDDLES = (np.arange(-3 * STEPS, 3 * STEPS) + 0.5) / STEPS
MEANS = decided(np.add.outer(STEP_MIDDLES, 1j * STEP_MIDDLES)).astype(np.complex64)


def test_decided_reads_its_table_at_the_soft_symbol():
    soft = 2 * noise(0, 200)
    np.testing.assert_array_equal([tracking._decided(MEANS, one) for one in soft], decided(soft))


def traffic(rows, carrier_rad):
    """Noisy 16QAM with symbol n on sample 2 n + LEAD, under a carrier (symbols,); and taps that nearly pass it."""
    field = 0.03 * noise(0, rows, 2 * len(carrier_rad) + 2 * LEAD)
    field[:, LEAD:-LEAD:2] += decided(noise(1, rows, len(carrier_rad))) * np.exp(1j * carrier_rad)
    taps = 0.003 * noise(2, rows, rows, TAPS)
    taps[:, :, TAPS // 2] += np.eye(rows)
    return field, taps


def equaliser_output(field, taps, at):
    return np.einsum("pqk,qk->p", taps, field[:, 2 * at : 2 * at + TAPS])


def slow_phase_missed(field, taps, first, direction, phase_rad, turn_rad):
    steps = [k for k in range(tracking.SEARCH_SYMBOLS) if 0 <= 2 * (first + direction * k) <= field.shape[1] - TAPS]
    z = np.array([equaliser_output(field, taps, first + direction * k) for k in steps])
    z = z * np.exp(-1j * (phase_rad + direction * turn_rad * np.array(steps)))[:, None]
    trials = np.linspace(-np.pi / 4, np.pi / 4, 25)
    return min(trials, key=lambda trial: np.sum(abs((soft := z * np.exp(-1j * trial)) - decided(soft)) ** 2))


@ROWS
@pytest.mark.parametrize(("first", "direction"), [(20, 1), (180, 1), (180, -1), (40, -1)])
def test_phase_missed_is_the_trial_phase_that_fits_best(rows, first, direction):
    field, taps = traffic(rows, 0.4 + 0.01 * np.arange(200))
    given = (field, taps, first, direction, 0.01 * (first - REACH), 0.01)
    found = tracking._phase_missed(*given, MEANS)
    assert found == pytest.approx(slow_phase_missed(*given)) and found == pytest.approx(0.4, abs=np.pi / 96)


def slow_track(field, plain, taps, mirror, loop, start, stop, step, loop_gain, scale, aim):
    """Soft symbols, and the linear output, taps, mirror taps and loop that they leave behind."""
    direction, rows = np.sign(stop - start), len(field)
    taps, mirror, (phase_rad, turn_rad) = taps.astype(complex), mirror.astype(complex), loop
    soft, linear = np.zeros((rows, len(plain)), complex), np.zeros((rows, len(plain) + 2 * REACH), complex)
    # The loop's phase is that of the newest output, which is REACH symbols ahead of the decision.
    phase_rad, lag_rad = phase_rad + direction * REACH * turn_rad, direction * REACH * turn_rad
    for n in range(start, stop, direction):
        newest = n + REACH + direction * REACH
        if n != start and plain[n] and not plain[n - direction]:
            phase_rad += slow_phase_missed(field, taps, newest, direction, phase_rad, turn_rad)
        linear[:, newest] = equaliser_output(field, taps, newest) * np.exp(-1j * phase_rad)
        z, error_rad = linear[:, n : n + 2 * REACH + 1], 0
        soft[:, n] = z[:, REACH] + np.sum(mirror[:, :-1] * z.conj(), axis=1) + mirror[:, -1]
        if plain[n] and z[:, REACH].all():
            miss = step * (aim * decided(soft[:, n]) - soft[:, n])
            mirror += miss[:, None] * np.c_[scale * z, np.ones(rows)]
            inputs = field[:, 2 * (n + REACH) :][:, :TAPS] * np.exp(-1j * (phase_rad - lag_rad))
            taps += np.multiply.outer(miss, inputs.conj())
            error_rad = loop_gain * scale * np.mean((soft[:, n] * decided(soft[:, n]).conj()).imag)
        turn_rad += direction * error_rad * tracking.FREQUENCY_GAIN
        phase_rad += direction * turn_rad + error_rad
    return soft, linear, taps, mirror, np.array([phase_rad - direction * (REACH + 1) * turn_rad, turn_rad])


@ROWS
@pytest.mark.parametrize(("start", "stop"), [(0, 400), (399, -1)])
def test_track_is_lms_with_a_phase_loop_that_bridges_a_preamble(rows, start, stop):
    n = np.arange(400)
    field, taps = traffic(rows, 0.004 * n + 0.3 * (n > 200))
    plain, mirror = abs(n - 200) > 20, 0.003 * noise(3, rows, 2 * REACH + 2)
    loop = np.array([0.004 * start + 0.3 * (start > 200) + 0.05, 0.004])
    sizes = np.float32([2e-3, 0.012, 0.4, 1.01])
    expected = slow_track(field, plain, taps, mirror, loop, start, stop, *sizes)
    soft, linear = unwritten(rows, 400), np.zeros((rows, 400 + 2 * REACH), np.complex64)
    tracking._track(field, plain, MEANS, (taps, mirror, loop), start, stop, sizes, (linear, soft, np.zeros(400)))
    for found, twin in zip((soft, linear, taps, mirror, loop), expected, strict=True):
        assert relative_error(found, twin) < 1e-4


@pytest.mark.parametrize("seed", range(10))
def test_inserted_finds_the_cheapest_of_all_ways_to_insert(seed):
    expected = noise(seed, 12)
    record = (np.insert(expected, [2, 7], noise(seed + 50, 2))[:12] + 0.4 * noise(seed + 99, 12)).astype("c8")

    def cost(places):
        own = np.delete(record, list(places))
        return INSERTED_COST * len(places) + np.minimum(abs(own - expected[: len(own)]) ** 2, WRONG_COST).sum()

    cheapest = min(cost(places) for count in range(4) for places in combinations(range(12), count))
    found = np.flatnonzero(inserted(record, expected, 3))
    assert len(found) <= 3
    assert cost(found) == pytest.approx(cheapest, rel=1e-5)


def test_a_clipped_sample_becomes_the_mean_of_a_truncated_gaussian():
    x, inverse, mean = np.random.default_rng(0).normal(size=60).astype(np.float32), np.array([1, -3, 9, -3, 1.0]), 0.1
    places = np.array([10, 30, 50])
    x[places] = 1.2, -0.9, 3.5
    centres = (x - np.convolve(x - mean, inverse, "same") / 9)[places]
    edges = 3 * (x[places] - centres)
    low, high = np.where(x[places] > 0, [edges, np.full(3, np.inf)], [np.full(3, -np.inf), edges])
    clipping._expect_beyond(x, places, mean, inverse)
    assert x[places] == pytest.approx(truncnorm.mean(low, high, centres, 1 / 3), abs=0.01)
