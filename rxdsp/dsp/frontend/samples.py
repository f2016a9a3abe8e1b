"""The scope's samples as they were saved: their levels, and values that no receiver gives."""

from dataclasses import dataclass

import numpy as np

from rxdsp.dsp.frontend.lanes import dead_channel
from rxdsp.errors import CaptureError, NoLightError
from rxdsp.link import Array

SLICES, SLICE_POINTS = 8, 1 << 14
SMALLEST, LARGEST = 1e-30, 1e30
MAX_PEAK = 1e3  # times the usual size of a sample
BLANK_POINTS, MAX_BLANK_SHARE = 1024, 0.05


@dataclass(frozen=True)
class Levels:
    """The mean and the RMS about it, (channels,) in the samples' own unit, and the share of samples at the extremes."""

    mean: Array
    rms: Array
    clipped_fraction: float


def slices_of(samples: Array) -> Array:
    """SLICES stretches spread evenly over the capture, end to end: (channels, at most SLICES * SLICE_POINTS)."""
    starts = np.linspace(0, max(samples.shape[1] - SLICE_POINTS, 0), SLICES).astype(int)
    return np.concatenate([samples[:, start : start + SLICE_POINTS] for start in starts], axis=1)


def without_dark_polarisation(samples: Array) -> Array:
    """Two channels of four, if the other two are all zeros, as a simulator saves a polarisation that is dark."""
    if len(samples) != 4 or (samples[:, :64].any(axis=1).all()):
        return samples
    lit = samples.any(axis=1).tolist()
    return samples[lit] if lit in ([True, True, False, False], [False, False, True, True]) else samples


def measure_levels(samples: Array) -> Levels:
    """DC, RMS and clipping of each channel, from slices spread over the capture."""
    part = slices_of(samples)
    if samples.dtype.kind == "f":
        _check_floats(samples, part)
    elif samples.dtype.itemsize <= 4:
        _check_signedness(part[:, :SLICE_POINTS])
    low, high = part.min(axis=1, keepdims=True), part.max(axis=1, keepdims=True)
    if (flat := np.flatnonzero(low == high)).size == len(samples):
        raise NoLightError("Every channel is constant (all zeros, or DC). Check the light, the trigger and the export.")
    if flat.size:
        raise dead_channel(flat[0])
    clipped = (np.count_nonzero(part == low) + np.count_nonzero(part == high)) / part.size
    mean = part.mean(axis=1, dtype=np.float64)
    centred = part - mean[:, None]
    return Levels(mean, np.sqrt(np.einsum("ij,ij->i", centred, centred) / part.shape[1]), clipped)


def _check_floats(samples: Array, part: Array) -> None:
    """Refuse NaN, sizes that show a wrong byte order, and over-range markers. `part` is from `slices_of`."""
    peak = max(-float(samples.min()), float(samples.max()))
    if not np.isfinite(peak):
        raise CaptureError("The capture holds NaN or infinite samples. Save it again, or cut that part out.")
    usual = float(np.percentile(abs(part[:, ::16]), 75))
    if usual and not SMALLEST < usual < LARGEST:
        raise CaptureError(
            f"The samples are {samples.dtype} of about {usual:.0e}, which no scope gives. Check the sample type and "
            "the byte order that the file was read or saved with. If they are right, scale the samples to about 1."
        )
    if usual and peak > MAX_PEAK * usual:
        channels, places = np.nonzero(abs(samples) > MAX_PEAK * usual)
        raise CaptureError(
            f"Channel {channels[0] + 1} holds the value {samples[channels[0], places[0]]:.3g} at sample "
            f"{places[0] + 1:,} ({len(places):,} such in all), where the signal is about {usual:.2g}. That is how "
            "scopes mark over-range. Widen the scope's range, or set those samples to its limit."
        )


def _check_signedness(part: Array) -> None:
    """Signed codes read as unsigned, or the reverse, crowd both ends of the range, and jump between them."""
    limits = np.iinfo(part.dtype)
    near = (limits.max - limits.min) // 16
    if min(np.mean(part < limits.min + near), np.mean(part > limits.max - near)) < 0.08:
        return
    other = part.astype(f"{'u' if part.dtype.kind == 'i' else 'i'}{part.dtype.itemsize}")
    if np.diff(other.astype(float)).std() < 0.7 * np.diff(part.astype(float)).std():
        raise CaptureError(
            f"The sample type is wrong: these are {'signed' if other.dtype.kind == 'i' else 'unsigned'} codes "
            f"({other.dtype}) saved as {'signed' if part.dtype.kind == 'i' else 'unsigned'} ({part.dtype}), so they "
            f"wrap round. Save them as {other.dtype}: samples.view('{other.dtype}') in NumPy, or typecast in MATLAB."
        )


def check_filled(samples: Array) -> None:
    """Refuse a capture with many constant blocks: a transfer that broke off leaves zeros, or its last value."""
    blocks = samples[:, : samples.shape[1] // BLANK_POINTS * BLANK_POINTS].reshape(len(samples), -1, BLANK_POINTS)
    blank = np.all(blocks[:, :, ::251] == blocks[:, :, :1], axis=(0, 2))
    if blank.size and blank.mean() > MAX_BLANK_SHARE:
        raise CaptureError(
            f"The signal is missing from {blank.mean():.0%} of the capture, from {blank.argmax() / len(blank):.0%} of "
            "the way in: every channel is constant there. Check that the file is whole, or cut that part out."
        )
