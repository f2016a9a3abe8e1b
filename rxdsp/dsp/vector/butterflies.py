"""The code of an FFT's butterflies, and of the shuffles that take signals into the lanes and out again."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from numba import types

from rxdsp.dsp.vector.layout import LANES
from rxdsp.dsp.vector.simd import Memory, Value, in_all_lanes, instruction, shuffled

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
    """In place, on the legs of `x` that are `stride` apart. Their twiddles begin at `entry` of the `table`."""
    places, is_inverse = _steps(x.builder, first, radix, stride), kind.endswith("join")
    legs = list(map(x.load, places))
    legs = legs if is_inverse else _dft(legs)
    for leg, at in enumerate(_steps(x.builder, entry, radix)):
        if leg and not kind.startswith("bare"):
            twiddle = in_all_lanes(x.builder, table.number(at))
            legs[leg] *= twiddle.conj() if is_inverse else twiddle
    for place, value in zip(places, _dft(legs[:1] + legs[:0:-1]) if is_inverse else legs, strict=True):
        x.store(place, value)


def butterfly(radix: int, kind: str) -> Any:
    """A "split" is a DFT and then twiddles. A "join" undoes it, times the radix. A "bare" one has no twiddles."""
    return instruction(partial(_butterfly, radix, kind), 5, types.void)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Of LANES x LANES floats: the off-diagonal blocks change places, for blocks of each power of two."""
    for block in (1 << k for k in range(LANES.bit_length() - 1)):
        low = [k + (LANES - block) * bool(k & block) for k in range(LANES)]
        rows = [
            shuffled(builder, rows[k & ~block], rows[k | block], (lane + (k & block) for lane in low))
            for k in range(LANES)
        ]
    return rows


def _tile_in(values: Memory, starts: Memory, first: Any, batch: Memory, places: Memory) -> None:
    """Lane l of batch[places[n]] = values[starts[l] + n], for the TILE points n from `first` on."""
    builder = batch.builder
    rows = [values.run(builder.add(starts.number(first.type(lane)), first)) for lane in range(LANES)]
    parts = _transposed(builder, rows)
    for k, n in enumerate(_steps(builder, first, TILE)):
        batch.store(places.number(n), Value(builder, parts[2 * k], parts[2 * k + 1]))


def _tile_out(values: Memory, starts: Memory, first: Any, batch: Memory, places: Memory) -> None:
    """The inverse of `_tile_in`."""
    builder = batch.builder
    points = [batch.load(places.number(n)) for n in _steps(builder, first, TILE)]
    for lane, row in enumerate(_transposed(builder, [part for one in points for part in (one.real, one.imag)])):
        values.set_run(builder.add(starts.number(first.type(lane)), first), row)


def _load_across(values: Memory, first: Any) -> Value:
    """The LANES complex values from `first` on, one to a lane."""
    halves = values.run(first), values.run(first, 1)
    return Value(values.builder, *(shuffled(values.builder, *halves, range(k, 2 * LANES, 2)) for k in (0, 1)))


def _store_across(values: Memory, first: Any, value: Value) -> None:
    """The inverse of `_load_across`."""
    for half in (0, 1):
        lanes = (half * TILE + k // 2 + LANES * (k % 2) for k in range(LANES))
        values.set_run(first, shuffled(values.builder, value.real, value.imag, lanes), half)


tile_in, tile_out = instruction(_tile_in, 5, types.void), instruction(_tile_out, 5, types.void)
load_across, store_across = instruction(_load_across, 2), instruction(_store_across, 3, types.void)
