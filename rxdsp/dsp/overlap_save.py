"""Overlap-save filtering, a block to each vector lane, in batches that stay in the processor's cache."""

from collections.abc import Sequence

import numpy as np

from rxdsp.dsp.vector import layout
from rxdsp.dsp.vector.choice import kernels_for
from rxdsp.dsp.vector.plan import plan
from rxdsp.jit import kernel
from rxdsp.link import Array
from rxdsp.outgoing import empty_field
from rxdsp.packet import read_only

RAMP_SEED = 32


class Spectra:
    """Those of LANES blocks of `points` samples. Bin k is at `places`[k] of the `batch`."""

    def __init__(self, points: int) -> None:
        self._plan, self.kernels, self._in_order = plan(points), kernels_for(points), np.arange(points)
        self.batch, self.places = layout.zeros(points), self._plan.places
        self._flat = np.full(points, 1 / points, np.complex64)

    def read(self, stream: Array, starts: Array, fade: int = 0) -> None:
        """Become the FFTs of the blocks at these `starts` of a `flattened` stream, with a `fade` at each end."""
        self.kernels.gather(stream, starts, self.batch, self._in_order)
        if fade:
            ramp = np.sin(np.pi / 2 * (np.arange(fade, dtype=np.float32)[:, None, None] + 0.5) / fade) ** 2
            self.batch[:fade] *= ramp
            self.batch[-fade:] *= ramp[::-1]
        self.kernels.forward(self.batch, self._plan.stages, self._plan.twiddles)

    def response(self, by_bin: Array) -> Array:
        """A filter in FFT order, as `write` takes it."""
        return np.asarray(by_bin[self._plan.bins] * self._flat, np.complex64)

    def write(
        self, stream: Array, starts: Array, guard: int, response: Array | None = None, spectrum: Array | None = None
    ) -> None:
        """Put the blocks, or those of another `spectrum`, at these `starts` of a stream, less a `guard` at each end."""
        response, spectrum = self._flat if response is None else response, self.batch if spectrum is None else spectrum
        self.kernels.inverse(spectrum, response, self._plan.stages, self._plan.twiddles, self.batch)
        self.kernels.scatter(stream, starts, self.batch, self._in_order[guard : len(self.batch) - guard])


def flattened(field: Array) -> Array:
    """The rows end to end. It is read-only, so that one compiled kernel serves every stream."""
    return read_only(np.ascontiguousarray(field, np.complex64).reshape(-1))


def gather_blocks(field: Array, starts: Array, points: int) -> Array:
    """The blocks (starts, rows, points) of `field` (rows, samples), which wraps round."""
    blocks = np.empty((len(starts), len(field), points), np.complex64)
    for block, start in zip(blocks, (starts % field.shape[1]).tolist(), strict=True):
        inside = start + points <= field.shape[1]
        block[:] = (
            field[:, start : start + points] if inside else field.take(range(start, start + points), 1, mode="wrap")
        )
    return blocks


def ramps(late: Array, first_bin: int, points: int) -> Array:
    """For each batch, exp(j 2 pi k late / points) at k = `first_bin` and at k = 1. `late` is (batches, LANES)."""
    return layout.of_lanes(np.exp(2j * np.pi / points * late[:, None] * np.array([[first_bin], [1]])))


def jones_filtered(
    field: Array, starts: Array, late: Array, guard: int, filters: Sequence[Array], owner: Array, matrices: Array
) -> Array:
    """The blocks of `field` (rows, samples) at `starts`, each as W(f) M X(f) exp(j 2 pi f late), joined.

    A block has its W among the `filters`, (points, 2, 2) in FFT order, at `owner`; its M in `matrices` (blocks, 2, 2);
    and `late` in samples. A field of one row is X, with a dark Y, and only X is returned.
    """
    points, stream = len(filters[0]), flattened(field)
    hop, both, bins = points - 2 * guard, (Spectra(points), Spectra(points)), np.arange(points) - points // 2
    out, places = empty_field(len(field), len(starts) * hop), both[0].places[bins]
    for index, response in enumerate(filters):
        rising, groups = (
            np.ascontiguousarray(response[bins], np.complex64),
            layout.filled(np.flatnonzero(owner == index)),
        )
        turns = layout.of_lanes(matrices.reshape(-1, 4)[groups].swapaxes(1, 2))
        for blocks, matrix, ramp in zip(groups, turns, ramps(late[groups], bins[0], points), strict=True):
            for row in range(len(field)):
                both[row].read(stream, starts[blocks] + row * field.shape[1])
            both[1].batch[: points * (len(field) == 1)] = 0
            both[0].kernels.mix_jones(both[0].batch, both[1].batch, rising, matrix, ramp, places)
            for row in range(len(field)):
                both[row].write(out[row], blocks * hop, guard)
    return out


@kernel
def fill_ramp(out: Array, phase_rad: float, step_rad: float) -> None:
    """out[k] = exp(j (phase + k step)), by a recurrence that vectorises."""
    value, turn = np.exp(1j * phase_rad), np.exp(1j * step_rad)
    for k in range(min(RAMP_SEED, len(out))):
        out[k] = value
        value *= turn
    seed, leap = out[:RAMP_SEED], np.exp(1j * step_rad * RAMP_SEED)
    value = leap
    for first in range(RAMP_SEED, len(out), RAMP_SEED):
        part, factor = out[first : first + RAMP_SEED], np.complex64(value)
        for k in range(len(part)):
            part[k] = seed[k] * factor
        value *= leap


def fold(values: Array, period: int, start: int = 0) -> Array:
    """The sum of the last axis over whole periods. Its first element falls on `start`."""
    total = np.zeros((*values.shape[:-1], period), values.dtype)
    for first in range(-(start % period), values.shape[-1], period):
        part = values[..., max(first, 0) : first + period]
        total[..., max(-first, 0) :][..., : part.shape[-1]] += part
    return total
