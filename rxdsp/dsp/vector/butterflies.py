"""The code of an FFT's butterflies, and of the shuffles that take signals into the lanes and out again."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from numba import types

from rxdsp.dsp.vector.layout import LANES
from rxdsp.dsp.vector.simd import WIDTH, Memory, Value, in_all_lanes, instruction, shuffled

# The complex values that one real vector holds.
TILE = LANES // 2


def _turned(value: Value, turns: float) -> Value:
    """value exp(-2 pi j turns). LLVM drops the products with 0 and 1."""
    cos, sin = (round(wave(2 * math.pi * turns), 15) for wave in (math.cos, math.sin))
    if math.isclose(abs(cos), abs(sin)):
        return (value - value.times_j().scaled(math.copysign(1.0, sin / cos))).scaled(cos)
    return value.scaled(cos) - value.times_j().scaled(sin)


def _dft(legs: Sequence[Value]) -> list[Value]:
    """X[k] = sum of x[n] exp(-2 pi j k n / size): by halves if the size is even, and else by pairs n, size - n."""
    size, half = len(legs), len(legs) // 2
    if size % 2 == 0:
        even, odd = _dft(legs[::2]), [_turned(leg, k / size) for k, leg in enumerate(_dft(legs[1::2]))]
        return [even[k] + odd[k] for k in range(half)] + [even[k] - odd[k] for k in range(half)]
    sums, gaps = ([join(legs[n], legs[-n]) for n in range(1, half + 1)] for join in (Value.__add__, Value.__sub__))
    bins = [sum(sums, legs[0])] * size
    for k in range(1, half + 1):
        angles = [2 * math.pi * k * n / size for n in range(1, half + 1)]
        cos = sum((one.scaled(math.cos(angle)) for one, angle in zip(sums, angles, strict=True)), legs[0])
        sin, *rest = (one.scaled(math.sin(angle)) for one, angle in zip(gaps, angles, strict=True))
        sin = sum(rest, sin).times_j()
        bins[k], bins[-k] = cos - sin, cos + sin
    return bins


def _steps(builder: Any, first: Any, count: int, stride: Any = None) -> list[Any]:
    return [builder.add(first, builder.mul(stride or first.type(1), first.type(k))) for k in range(count)]


def _butterfly(radix: int, kind: str, x: Memory, first: Any, stride: Any, table: Memory, entry: Any) -> None:
    """In place, on the legs of `x` that are `stride` apart. Their twiddles begin at `entry` of the `table`.

    The lanes go a register's width at a time, since the legs of all would not fit in the registers.
    """
    builder, is_inverse = x.builder, kind.endswith("join")
    for lane in range(0, LANES, WIDTH):
        places = [x.registers(place, lane) for place in _steps(builder, first, radix, stride)]
        legs = [Value(builder, *(builder.load(part, align=4) for part in place)) for place in places]
        legs = legs if is_inverse else _dft(legs)
        for leg, at in enumerate(_steps(builder, entry, radix)):
            if leg and not kind.startswith("bare"):
                twiddle = in_all_lanes(builder, table.number(at), WIDTH)
                legs[leg] *= twiddle.conj() if is_inverse else twiddle
        for (real, imag), value in zip(places, _dft(legs[:1] + legs[:0:-1]) if is_inverse else legs, strict=True):
            builder.store(value.real, real, align=4)
            builder.store(value.imag, imag, align=4)


def butterfly(radix: int, kind: str) -> Any:
    """A "split" is a DFT and then twiddles. A "join" undoes it, times the radix. A "bare" one has no twiddles."""
    return instruction(partial(_butterfly, radix, kind), 5, types.void)


def _mixed(builder: Any, rows: list[Any], block: int, low: Sequence[int], shift: int) -> list[Any]:
    """Of each two rows that are `block` apart, the first becomes their lanes `low`, and the second those `shift` on."""
    return [
        shuffled(builder, rows[k & ~block], rows[k | block], (lane + shift * bool(k & block) for lane in low))
        for k in range(WIDTH)
    ]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Of WIDTH x WIDTH floats. Pairs of rows are interleaved, and then off-diagonal blocks of each size change places.

    Each of these shuffles is one instruction. The interleaving leaves the middle two of each four rows swapped.
    """
    rows = _mixed(builder, rows, 1, [k // 4 * 4 + k % 4 // 2 + WIDTH * (k % 2) for k in range(WIDTH)], 2)
    for block in (1 << k for k in range(1, WIDTH.bit_length() - 1)):
        rows = _mixed(builder, rows, block, [k + (WIDTH - block) * bool(k & block) for k in range(WIDTH)], block)
    return [rows[k // 4 * 4 + (0, 2, 1, 3)[k % 4]] for k in range(WIDTH)]


def _tile(is_out: bool, values: Memory, starts: Memory, first: Any, batch: Memory, places: Memory) -> None:
    """Lane l of batch[places[n]] = values[starts[l] + n], for the TILE points n from `first` on; or the reverse."""
    builder = batch.builder
    points = [places.number(n) for n in _steps(builder, first, TILE)]
    for lane in range(0, LANES, WIDTH):
        runs = [values.element(builder.add(starts.number(first.type(lane + k)), first)) for k in range(WIDTH)]
        parts = [part for point in points for part in batch.registers(point, lane)]
        for offset in range(0, LANES, WIDTH):
            ends = [values.register(run, offset) for run in runs], parts[offset : offset + WIDTH]
            turned = _transposed(builder, [builder.load(source, align=4) for source in ends[is_out]])
            for target, row in zip(ends[not is_out], turned, strict=True):
                builder.store(row, target, align=4)


def _load_across(values: Memory, first: Any) -> Value:
    """The LANES complex values from `first` on, one to a lane."""
    halves = values.run(first), values.run(first, 1)
    return Value(values.builder, *(shuffled(values.builder, *halves, range(k, 2 * LANES, 2)) for k in (0, 1)))


def _store_across(values: Memory, first: Any, value: Value) -> None:
    """The inverse of `_load_across`."""
    for half in (0, 1):
        lanes = (half * TILE + k // 2 + LANES * (k % 2) for k in range(LANES))
        values.set_run(first, shuffled(values.builder, value.real, value.imag, lanes), half)


tile_in, tile_out = (instruction(partial(_tile, is_out), 5, types.void) for is_out in (False, True))
load_across, store_across = instruction(_load_across, 2), instruction(_store_across, 3, types.void)
