"""FFTs of complex64 rows in their natural order, through the vector lanes. SciPy's is their twin.

`values` and `out` hold the rows end to end, and may be the same. Bin k is taken from `places`[k] of a batch.
"""

import numpy as np

from rxdsp.dsp.vector.butterflies import load_across, store_across
from rxdsp.dsp.vector.compiled import forward, gather, scatter
from rxdsp.dsp.vector.layout import LANES
from rxdsp.dsp.vector.simd import load, prefetch, store
from rxdsp.jit import kernel
from rxdsp.link import Array

# Rows of a table. The processor does not foresee strides that long.
AHEAD = 12

Side = tuple[Array, Array, Array, Array]


@kernel
def short_rows(values: Array, side: Side, scale: np.float32, out: Array) -> None:
    """LANES rows at a time. A `side` is (a batch to work in, its plan's stages and twiddles, places)."""
    batch, stages, twiddles, places = side
    points, starts = len(batch), np.empty(LANES, np.int64)
    in_order = np.arange(points)
    for first in range(0, len(values), LANES * points):
        for lane in range(LANES):
            starts[lane] = min(first + lane * points, len(values) - points)
        gather(values, starts, batch, in_order)
        for n in range(points * (scale != 1)):
            store(batch, n, load(batch, n) * scale)
        forward(batch, stages, twiddles)
        scatter(out, starts, batch, places)


@kernel
def long_row(
    values: Array, down: Side, along: Side, by_lane: Array, by_group: Array, turned: Array, out: Array
) -> None:
    """One row as a table (height, width): its columns, the twiddles `by_lane` times `by_group`, and then its rows.

    Each is done in groups of LANES. The last group overlaps the one before, rather than reach beyond the table.
    Between the two, the table is in `turned` as (groups of rows, width, LANES).
    """
    column, row, starts = down[0], along[0], np.empty(LANES, np.int64)
    height, width = len(column), len(row)
    for group in range(len(by_group)):
        first = min(group * LANES, width - LANES)
        for n in range(height):
            prefetch(values, first + (n + AHEAD) * width)
            store(column, n, load_across(values, first + n * width))
        forward(column, down[1], down[2])
        for n in range(height):
            store(column, n, load(column, n) * load(by_lane, n) * by_group[group, n])
        for top in range(0, height, LANES):
            for lane in range(LANES):
                starts[lane] = top * width + (first + lane) * LANES
            scatter(turned, starts, column, down[3][min(top, height - LANES) : top + LANES])
    for top in range(0, height, LANES):
        for n in range(width):
            store(row, n, load_across(turned, top * width + n * LANES))
        forward(row, along[1], along[2])
        first = min(top, height - LANES)
        for n in range(width):
            prefetch(out, first + (n + AHEAD) * height)
            store_across(out, first + n * height, load(row, along[3][n]))
