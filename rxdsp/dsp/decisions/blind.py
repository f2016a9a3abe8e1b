"""Locking on to traffic whose symbols are unknown.

The two skirts of each subcarrier's spectrum, one symbol rate apart, carry the same symbols. Dispersion delays one
against the other, and that delay also parts the field from its mirror image in a real channel (Ionescu et al., Opt.
Express 23, 2015). This gives wiring, dispersion and offset well enough to decide a short piece. Those decisions then
serve as a known pattern for the exact lock.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from rxdsp.config.optics import Signal
from rxdsp.dsp import fourier
from rxdsp.dsp.acquisition.acquire import SNIPPET_POINTS, Lock, PatternAcquirer
from rxdsp.dsp.decisions.decide import decide
from rxdsp.dsp.decisions.subcarriers import centres_baud
from rxdsp.dsp.frontend.lanes import allowed_pairings, peak_position
from rxdsp.dsp.recovery.jones import adjoint
from rxdsp.dsp.reference import traffic
from rxdsp.dsp.reference.pattern import Reference
from rxdsp.link import Array, dispersion_phase_rad, phasor

MAX_OFFSET_HZ = 5.5e9
MAX_CLOCK_ERROR = 6e-5
# The chance that noise alone passes for a symbol clock, at one delay and clock error. About a million are tried.
FALSE_PEAK = 1e-12
MIN_LIT = 0.2
PEAK_SYMBOLS = 200


@dataclass(frozen=True)
class _Skirts:
    """`shared` (subcarriers, lanes, lanes) correlates the upper skirt with the lower, `delay` symbols apart."""

    shared: Array
    delay: float
    offset_bins: int


class BlindAcquirer:
    """Locks on traffic. The configured `beta2`, in ps^2, tells a field from its mirror image by its sign."""

    def __init__(self, signal: Signal, beta2: float, beta3: float) -> None:
        self.signal, self.beta2, self.beta3 = signal, beta2, beta3
        # In units of the symbol rate that all subcarriers share.
        self._centres, self._rate = centres_baud(signal.subcarriers, signal.roll_off), 1 / signal.subcarriers
        self._skirt, self._delay_per_ps2 = signal.roll_off * self._rate, 2e-24 * np.pi * signal.baud_hz**2 * self._rate

    def lock(self, lanes: Array, wiring: tuple[int, ...] | None = None) -> Lock | None:
        """`lanes` are real, of unit power, at two samples per symbol. None if no symbol clock shows in them."""
        signal, points = self.signal, lanes.shape[1] // 4 * 4
        lanes = (lanes * traffic.by_spectrum(lanes))[:, :points]
        if (found := self._paired(fourier.fft(lanes), wiring)) is None:
            return None
        fields, skirts = found
        beta2 = -skirts.delay / self._delay_per_ps2
        f_hz = np.fft.fftfreq(points, 0.5 / signal.baud_hz)
        field = fourier.ifft(
            np.roll(fields, -skirts.offset_bins, axis=1) * phasor(-dispersion_phase_rad(f_hz, beta2, self.beta3))
        )
        decided = decide(field.astype(np.complex64), signal)
        waveform, position = decided.reference, decided.position + 3 * points // 8 - decided.anchor
        if signal.subcarriers > 1:  # An equaliser may be a symbol off, and theirs are long.
            position += _lateness(waveform, round(decided.position), field, round(decided.anchor))
        if beta2 * self.beta2 < 0:  # the wiring mirrors the field
            waveform, beta2 = waveform.conj(), -beta2
        # A short piece, since the clock drifts against the decisions.
        middle = np.ascontiguousarray(lanes[:, 3 * points // 8 : 5 * points // 8][:, :SNIPPET_POINTS])
        reference = Reference(waveform[:, ::2], signal.baud_hz, signal.roll_off, samples=waveform)
        acquirer = PatternAcquirer(reference, self.beta3, copies=False)
        if (match := acquirer.match(middle, beta2, position)) is None:
            return None
        lock = match.lock(wiring)
        return replace(lock, launch=replace(lock.launch, delay_symbols=0.0))

    def shows_symbol_clock(self, lanes: Array) -> bool:
        """Whether the `lanes`, as `lock` takes them, hold any signal at the symbol rate. Amplifier noise has none."""
        return self._find_skirts(fourier.fft(lanes[:, : lanes.shape[1] // 4 * 4]), 0) is not None

    def _paired(self, spectra: Array, wiring: tuple[int, ...] | None) -> tuple[Array, _Skirts] | None:
        """Spectra (lit polarisations, points) and their skirts, from the real lanes' spectra (channels, points)."""
        # A real channel's mirror image has the opposite delay. The link's known sign of dispersion picks the field.
        skirts = self._find_skirts(spectra, -1 if self.beta2 > 0 else 1)
        if skirts and abs(skirts.delay) > 1 / max(self._skirt, 0.005):
            fields = _fields(spectra, skirts.shared, self._centres + np.array([[0.5], [-0.5]]) * self._rate, wiring)
        else:
            fields = _fields_as_wired(spectra, wiring)
        skirts = self._find_skirts(fields := fields.astype(np.complex64), 0)
        return (_lit(fields, skirts.shared), skirts) if skirts else None

    def _find_skirts(self, spectra: Array, sign: int) -> _Skirts | None:
        """The peak, over delay and clock error, of X(f + B/2) conj X(f - B/2) between all rows of `spectra`.

        Only delays of this `sign` count, or of either if it is 0. None if no peak stands out.
        """
        signal, count = self.signal, spectra.shape[1] // 2
        half = min(int((self._skirt / 2 + MAX_OFFSET_HZ / signal.baud_hz) * count), int(count * self._rate / 2) - 64)
        near, size = np.arange(-half, half), fft.next_fast_len(4 * half, real=True)
        lowest = np.rint((self._centres - self._rate / 2) * count).astype(int)[:, None]
        lower, most = spectra[:, near + lowest].conj().swapaxes(0, 1), int(MAX_CLOCK_ERROR * count * self._rate) + 1
        delays = np.fft.fftfreq(size, 1 / count)
        allowed = (delays * sign > -2) & (abs(delays) < count / 8)
        best: tuple[float, Array, Array] | None = None
        for apart in round(count * self._rate) + np.arange(-most, most + 1):
            product = spectra[:, near + lowest + apart].swapaxes(0, 1)[:, :, None] * lower[:, None]
            by_delay = fourier.ifft(np.pad(product, [(0, 0)] * 3 + [(0, size - 2 * half)]), overwrite_x=True)
            power = np.sum(by_delay.real**2 + by_delay.imag**2, axis=(0, 1, 2))
            peak = float(np.max(power * allowed) / np.median(power))
            best = (peak, product, power) if best is None or peak > best[0] else best
        assert best is not None
        terms = signal.subcarriers * len(spectra) ** 2  # Of noise, the power is a sum of so many exponentials.
        if best[0] < gammainccinv(terms, FALSE_PEAK) / gammainccinv(terms, 0.5):
            return None
        # A pattern that repeats has this peak once per period, so take the one nearest the configured dispersion.
        power, expected = best[2] * allowed, abs(self.beta2) * self._delay_per_ps2
        nearest = delays[np.argmin(np.where(power > 0.5 * power.max(), abs(abs(delays) - expected), np.inf))]
        delay = float(peak_position(power * (abs(delays - nearest) < PEAK_SYMBOLS))) * count / size
        return self._refined(best[1], near / count, delay, count)

    def _refined(self, product: Array, f_baud: Array, delay: float, count: int) -> _Skirts:
        """The skirts' delay in symbols and their offset, from their `product` (..., bins) at `f_baud`.

        The search spanned all offsets, and so took in much noise. Where the skirts overlap there is little.
        """
        roll_off = max(self._skirt, 32 / count)

        def overlap(offset: float) -> Array:
            """The product of the two root-raised-cosine skirts, for a carrier `offset` symbol rates away."""
            return np.asarray(np.cos(np.pi * np.clip((f_baud - offset) / roll_off, -0.5, 0.5)))

        weight, centre = np.ones(len(f_baud)), 0
        for _ in range(2):
            turned = product * phasor(2 * np.pi * f_baud * delay)
            along = np.einsum("sijk,sij->k", turned, (turned @ weight).conj()).real
            size, middle = fft.next_fast_len(2 * len(along), real=True), len(along) // 2 - 1
            smoothed = fft.irfft(fft.rfft(along, size) * fft.rfft(overlap(0)[1:], size), size)
            centre = int(np.argmax(smoothed[middle : middle + len(along)]))
            weight = overlap(f_baud[centre])
            late = np.linspace(-0.5, 0.5, 41) / roll_off
            near = (turned * weight)[..., weight > 1e-9].astype(np.complex64)
            power = np.sum(abs(near @ phasor(2 * np.pi * np.outer(f_baud[weight > 1e-9], late))) ** 2, axis=(0, 1, 2))
            delay += float(peak_position(fft.ifftshift(power))) * (late[1] - late[0])
        return _Skirts((product * phasor(2 * np.pi * f_baud * delay)) @ weight, delay, round(f_baud[centre] * count))


def _lateness(waveform: Array, position: int, field: Array, anchor: int) -> float:
    """By how many samples the power of the `waveform` around `position` lags that of the `field` around `anchor`."""
    half = min(SNIPPET_POINTS // 2, position // 2)
    late, early = (
        fft.fft(np.sum(abs(x[:, middle - half : middle + half]) ** 2, axis=0))
        for x, middle in ((waveform, position), (field, anchor))
    )
    return float(peak_position(np.maximum(fft.ifft(np.r_[0, (late * early.conj())[1:]]).real, 0) ** 2))


def _lit(fields: Array, shared: Array) -> Array:
    """Both spectra (2, points), or their best mix (1, points) if only one polarisation has a symbol clock."""
    axes, strengths, _ = np.linalg.svd(np.hstack(list(shared)))
    return fields if strengths[-1] > MIN_LIT * strengths[0] else np.asarray(axes[:, :1].conj().T @ fields)


def _fields(spectra: Array, shared: Array, skirts_baud: Array, wiring: tuple[int, ...] | None) -> Array:
    """Spectra (polarisations, points) of the complex fields, from those of the real lanes (channels, points).

    In `shared`, the row of Q is that of I times -j sign exp(-j (quadrature + 2 pi f skew)) at the upper skirt's f, and
    so is its column at the lower's. `skirts_baud` are those, (2, subcarriers). Skews of half a symbol or more are
    mistaken for an inverted lane.
    """
    products = np.array([shared @ adjoint(shared), adjoint(shared) @ shared])
    options = allowed_pairings(len(spectra), wiring)
    pairing = max(options, key=lambda pairs: sum(abs(products[..., q, i]).sum() for i, q in pairs))
    f_baud, fields = np.fft.fftfreq(spectra.shape[1], 0.5), []
    for i, q in pairing:
        sign = -np.sign(products[..., q, i].sum().imag)
        slope = np.sum(np.angle(1j * sign * products[..., q, i]) * skirts_baud) / np.sum(skirts_baud**2)
        quadrature = spectra[q] * sign * phasor(-slope * f_baud)
        # The mean product of the lanes tells the quadrature error far better than the skirts do.
        sine = np.vdot(spectra[i], quadrature).real / np.vdot(spectra[i], spectra[i]).real
        fields.append(spectra[i] + 1j * (quadrature - sine * spectra[i]) / np.sqrt(1 - min(sine**2, 0.9)))
    return np.array(fields)


def _fields_as_wired(spectra: Array, wiring: tuple[int, ...] | None) -> Array:
    """As `_fields`, by the config's wiring or the usual one: with no dispersion, the mirror image looks the same."""
    lanes = np.empty_like(spectra)
    for spectrum, lane in zip(spectra, wiring or range(1, len(spectra) + 1), strict=True):
        lanes[abs(lane) - 1] = spectrum * np.sign(lane)
    return np.asarray(lanes[::2] + 1j * lanes[1::2])
