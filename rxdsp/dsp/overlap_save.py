"""Overlap-save filtering in blocks that stay in the processor's cache."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from rxdsp.jit import kernel
from rxdsp.link import Array

CHUNK_POINTS = 1 << 15
RAMP_SEED = 32


@dataclass(frozen=True)
class OverlapSave:
    """`count` blocks of `points_in` samples become blocks of `points_out`, less a guard at each end."""

    count: int
    points_in: int
    points_out: int
    guard: int

    @property
    def hop(self) -> int:
        """The output samples that each block contributes."""
        return self.points_out - 2 * self.guard


def filter_blocks(
    blocks: OverlapSave, rows: int, load: Callable[[slice, Array], None], mix: Callable[[slice, Array], Array]
) -> Array:
    """The filtered stream (rows of `mix`, count * hop), by overlap-save, a few blocks at a time.

    `load` fills a buffer (blocks, rows, points_in) with the samples of a slice of the blocks, and `mix` turns their
    spectra into the output's, (blocks, rows, points_out).
    """
    step = max(4, CHUNK_POINTS // (rows * blocks.points_in) // 4 * 4)
    buffer = np.empty((step, rows, blocks.points_in), np.complex64)
    output = np.empty((0, 0, 0), np.complex64)
    for first in range(0, blocks.count, step):
        chunk = slice(first, min(first + step, blocks.count))
        samples = buffer[: chunk.stop - first]
        load(chunk, samples)
        filtered = fft.ifft(mix(chunk, fft.fft(samples, overwrite_x=True)), overwrite_x=True)
        if first == 0:
            output = np.empty((filtered.shape[1], blocks.count, blocks.hop), np.complex64)
        output[:, chunk] = filtered[:, :, blocks.guard : blocks.guard + blocks.hop].transpose(1, 0, 2)
    return output.reshape(len(output), -1)


def copy_blocks(field: Array, starts: Array, out: Array) -> None:
    """Fill `out` (blocks, rows, points) with the pieces of `field` (rows, samples) that begin at `starts`."""
    for block, start in zip(out, starts.tolist(), strict=True):
        block[:] = field[:, start : start + out.shape[2]]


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
