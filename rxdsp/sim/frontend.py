"""From the light at the end of the link to the scope's samples."""

import math

import numpy as np
from scipy import fft

from rxdsp.config.simulation import Frontend, Simulation
from rxdsp.jit import kernel
from rxdsp.link import Array, phasor

LANE_RMS_V = 0.1
DEFAULT_RANGE_RMS = 4.5
GUARD_SAMPLES = 512  # cut from each end, where the scope's filter wraps around
CHUNK = 1 << 14
WANDER_HZ, CONVERTERS = 1e5, 8


def random_jones(rng: np.random.Generator) -> Array:
    """A unitary matrix, uniform over the Poincare sphere."""
    a, b = rng.normal(size=2) + 1j * rng.normal(size=2)
    return np.asarray(np.array([[a, b], [-b.conjugate(), a.conjugate()]]) / math.hypot(abs(a), abs(b)), np.complex64)


def birefringence(spectrum: Array, f_hz: Array, settings: Simulation, rng: np.random.Generator) -> Array:
    """A spectrum (polarisations, points) behind first-order PMD between two fixed rotations.

    Unscrambled, X is late and Y early by half the DGD.
    """
    if len(spectrum) == 1:
        return spectrum
    before, after = (random_jones(rng) if settings.scramble else np.eye(2, dtype=np.complex64) for _ in range(2))
    delays = phasor(np.outer([-1, 1], np.pi * settings.dgd_ps * 1e-12 * f_hz))
    return np.asarray(after @ (delays * (before @ spectrum)))


def interpolate(period: Array, positions: Array) -> Array:
    """A well oversampled `period` (rows, points) at fractional sample positions, by six-point Lagrange polynomials."""
    result = np.empty((len(period), len(positions)), np.complex64)
    _lagrange(np.ascontiguousarray(period, np.complex64), positions, result)
    return result


@kernel
def _lagrange(period: Array, positions: Array, out: Array) -> None:
    """The weight of each of the samples from -2 to 3 is the product of (x - other) / (sample - other)."""
    points = period.shape[1]
    for k in range(len(positions)):
        x, whole = positions[k] - np.floor(positions[k]), np.floor(positions[k])
        first = int(whole - points * np.floor((whole + 0.5) / points)) - 2
        a, b, c, d, e, f = x + 2, x + 1, x, x - 1, x - 2, x - 3
        ab, cd, ef = a * b, c * d, e * f
        weights = (
            b * cd * ef / -120,
            a * cd * ef / 24,
            ab * d * ef / -12,
            ab * c * ef / 12,
            ab * cd * f / -24,
            ab * cd * e / 120,
        )
        for row in range(len(period)):
            real = imag = 0.0
            for node in range(6):
                place = first + node
                value = period[row, place - points * (place >= points)]
                real, imag = real + value.real * weights[node], imag + value.imag * weights[node]
            out[row, k] = complex(real, imag)


def _turned(field: Array, angle_rad: Array) -> Array:
    """The field (2, samples) with its polarisation rotated by an angle that each sample has for itself."""
    turn = phasor(angle_rad)
    return np.stack([turn.real * field[0] - turn.imag * field[1], turn.imag * field[0] + turn.real * field[1]])


def wander_s(times_s: Array, rng: np.random.Generator) -> Array:
    """The integral over time of a swing between -1 and 1 at WANDER_HZ, which starts anywhere in its cycle."""
    return np.asarray(np.sin(2 * np.pi * (WANDER_HZ * times_s + rng.random())) / (2 * np.pi * WANDER_HZ))


def beat(period: Array, period_s: float, times_s: Array, settings: Simulation, rng: np.random.Generator) -> Array:
    """The field against the local oscillator at evenly spaced times: offset, Wiener phase noise and turning.

    Returns (polarisations, times). The phase's variance grows by 2 pi linewidth rad^2 per second.
    """
    wander_rad = math.sqrt(2 * math.pi * settings.linewidth_hz * (times_s[1] - times_s[0]))
    carrier_rad, angle_rad = rng.uniform(0, 2 * math.pi, 2) * settings.scramble
    swing_rad = 2e6 * np.pi * settings.wander_mhz * wander_s(times_s, rng) if settings.wander_mhz else None
    field = np.empty((len(period), len(times_s)), np.complex64)
    for start in range(0, len(times_s), CHUNK):
        t_s = times_s[start : start + CHUNK]
        piece = interpolate(period, t_s * (period.shape[-1] / period_s))
        if settings.rotation_rad_s and len(period) == 2:
            piece = _turned(piece, angle_rad + settings.rotation_rad_s * t_s)
        walk_rad = carrier_rad + np.cumsum(wander_rad * rng.standard_normal(len(t_s) if wander_rad else 1))
        carrier_rad = walk_rad[-1]
        walk_rad = walk_rad if swing_rad is None else walk_rad + swing_rad[start : start + CHUNK]
        field[:, start : start + CHUNK] = piece * phasor(walk_rad + 2e9 * np.pi * settings.offset_ghz * t_s)
    return field


def add_noise(field: Array, power: float, rng: np.random.Generator) -> None:
    """White circular noise of this total power over the polarisations, in place."""
    if power:
        axes = field.view(np.float32)
        axes += rng.standard_normal(axes.shape, np.float32) * np.float32(math.sqrt(power / (2 * len(field))))


def bessel_response(f_hz: Array, bandwidth_hz: float) -> Array:
    """A fourth-order Bessel low-pass, 3 dB down at the bandwidth, without its delay."""
    s = 2.1139j * f_hz / bandwidth_hz
    return np.asarray(105 * np.exp(s) / (105 + s * (105 + s * (45 + s * (10 + s)))), np.complex64)


def _lanes(field: Array, scope: Frontend) -> Array:
    """The hybrid's outputs in scope channel order, at about unit RMS. Q is Im[E exp(-j quadrature error)]."""
    errors = np.radians(scope.quadrature_deg or np.zeros(len(field)))
    lanes = []
    for row, error in zip(field, errors, strict=True):
        lanes += [row.real, row.imag * math.cos(error) - row.real * math.sin(error)]
    wiring = scope.wiring or range(1, len(lanes) + 1)
    return np.stack([lanes[abs(lane) - 1] * math.copysign(math.sqrt(len(lanes)), lane) for lane in wiring])


def _filtered(lanes: Array, rate_hz: float, scope: Frontend) -> Array:
    """Real lanes (channels, samples) through the scope's low-pass, each delayed by its skew."""
    if scope.bandwidth_ghz is None and scope.skew_ps is None:
        return lanes
    spectrum, f_hz = fft.rfft(lanes), fft.rfftfreq(lanes.shape[-1], 1 / rate_hz)
    if scope.bandwidth_ghz is not None:
        spectrum *= bessel_response(f_hz, scope.bandwidth_ghz * 1e9)
    for row, skew_ps in zip(spectrum, scope.skew_ps or (), strict=False):
        row *= phasor(-2e-12 * np.pi * skew_ps * f_hz)
    return np.asarray(fft.irfft(spectrum, lanes.shape[-1], overwrite_x=True))


def _interleaved(lanes: Array, error: float, rng: np.random.Generator) -> Array:
    """As sampled by CONVERTERS in turn, whose gains and offsets differ by `error` RMS."""
    gains, offsets = rng.normal(0, error, (2, len(lanes), CONVERTERS)).astype(np.float32)[
        ..., np.arange(lanes.shape[1]) % CONVERTERS
    ]
    return np.asarray(lanes * (1 + gains) + offsets)


def digitise(field: Array, rate_hz: float, samples: int, scope: Frontend, seed: int = 0) -> tuple[Array, float | None]:
    """The scope's record (channels, samples): volts as float32, or integer codes and the volts per code.

    `field` (polarisations, points) starts GUARD_SAMPLES early. `seed` fixes the converters' errors.
    """
    lanes = _filtered(_lanes(field, scope), rate_hz, scope)[:, GUARD_SAMPLES : GUARD_SAMPLES + samples]
    if scope.interleave_error:
        lanes = _interleaved(lanes, scope.interleave_error, np.random.default_rng(seed))
    lanes = lanes * 10 ** (np.array(scope.gain_db or [0], np.float32)[:, None] / 20)
    lanes += np.array(scope.dc_rms or [0], np.float32)[:, None]
    if scope.bits is None:
        limit = scope.range_rms or math.inf
        return np.clip(lanes, -limit, limit) * np.float32(LANE_RMS_V), None
    top = 1 << (scope.bits - 1)
    code_rms = (scope.range_rms or DEFAULT_RANGE_RMS) / top
    codes = np.clip(np.rint(lanes / code_rms), -top, top - 1)
    return codes.astype(np.int8 if scope.bits <= 8 else np.int16), code_rms * LANE_RMS_V
