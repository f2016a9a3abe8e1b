"""The kernels for vector registers. A batch is as in layout.py, and `stages` and `twiddles` are those of its plan.

plain.py has the twin of each. Nothing here checks an index.
"""

import numpy as np

from rxdsp.dsp.vector.butterflies import TILE, butterfly, tile_in, tile_out
from rxdsp.dsp.vector.layout import LANES
from rxdsp.dsp.vector.simd import conj, load, store
from rxdsp.jit import kernel
from rxdsp.link import Array

_split2, _split3, _split4, _split5, _split7, _split8 = (butterfly(radix, "split") for radix in (2, 3, 4, 5, 7, 8))
_join2, _join3, _join4, _join5, _join7, _join8 = (butterfly(radix, "join") for radix in (2, 3, 4, 5, 7, 8))
_bare_split8, _bare_join8 = butterfly(8, "bare split"), butterfly(8, "bare join")


@kernel
def _any_radix(x: Array, stage: Array, twiddles: Array, is_inverse: np.bool_) -> None:
    """A stage whose radix has no butterfly, by the definition of the DFT."""
    radix, first, last, stride, entry = stage[0], stage[1], stage[2], stage[3], stage[4]
    legs, roots = np.empty((radix, 2, LANES), np.float32), entry + radix * stride
    for start in range(first, last, radix * stride):
        for k in range(stride):
            for n in range(radix):
                leg = load(x, start + k + n * stride)
                store(legs, n, conj(leg) * twiddles[entry + k * radix + n] if is_inverse else leg)
            for m in range(radix):
                total, root = load(legs, 0), 0
                for n in range(1, radix):
                    root += m - radix * (root + m >= radix)
                    total = total + load(legs, n) * twiddles[np.uint64(roots + root)]
                store(x, start + k + m * stride, conj(total) if is_inverse else total * twiddles[entry + k * radix + m])


@kernel
def forward(x: Array, stages: Array, twiddles: Array) -> None:
    """X[k] = sum of x[n] exp(-2 pi j k n / points), in place."""
    for s in range(len(stages)):
        radix, first, last, stride, entry = stages[s, 0], stages[s, 1], stages[s, 2], stages[s, 3], stages[s, 4]
        if radix > 8:
            _any_radix(x, stages[s], twiddles, np.bool_(False))
        elif radix == 8 and stride == 1:
            for start in range(first, last, 8):
                _bare_split8(x, start, 1, twiddles, entry)
        else:
            for start in range(first, last, radix * stride):
                for k in range(stride):
                    if radix == 8:
                        _split8(x, start + k, stride, twiddles, entry + 8 * k)
                    elif radix == 4:
                        _split4(x, start + k, stride, twiddles, entry + 4 * k)
                    elif radix == 5:
                        _split5(x, start + k, stride, twiddles, entry + 5 * k)
                    elif radix == 3:
                        _split3(x, start + k, stride, twiddles, entry + 3 * k)
                    elif radix == 7:
                        _split7(x, start + k, stride, twiddles, entry + 7 * k)
                    else:
                        _split2(x, start + k, stride, twiddles, entry + 2 * k)


@kernel
def inverse(spectrum: Array, response: Array, stages: Array, twiddles: Array, x: Array) -> None:
    """x[n] = sum of `spectrum`[k] `response`[k] exp(2 pi j k n / points). `x` may be `spectrum`."""
    for s in range(len(stages) - 1, -1, -1):
        radix, first, last, stride, entry = stages[s, 0], stages[s, 1], stages[s, 2], stages[s, 3], stages[s, 4]
        for n in range(first, last if stride == 1 else first):
            store(x, n, load(spectrum, n) * response[np.uint64(n)])
        if radix > 8:
            _any_radix(x, stages[s], twiddles, np.bool_(True))
        elif radix == 8 and stride == 1:
            for start in range(first, last, 8):
                _bare_join8(x, start, 1, twiddles, entry)
        else:
            for start in range(first, last, radix * stride):
                for k in range(stride):
                    if radix == 8:
                        _join8(x, start + k, stride, twiddles, entry + 8 * k)
                    elif radix == 4:
                        _join4(x, start + k, stride, twiddles, entry + 4 * k)
                    elif radix == 5:
                        _join5(x, start + k, stride, twiddles, entry + 5 * k)
                    elif radix == 3:
                        _join3(x, start + k, stride, twiddles, entry + 3 * k)
                    elif radix == 7:
                        _join7(x, start + k, stride, twiddles, entry + 7 * k)
                    else:
                        _join2(x, start + k, stride, twiddles, entry + 2 * k)


@kernel
def gather(values: Array, starts: Array, batch: Array, places: Array) -> None:
    """Lane l of batch[places[n]] = values[starts[l] + n], for complex64 `values` and at least TILE places."""
    for first in range(0, len(places), TILE):
        tile_in(values, starts, min(first, len(places) - TILE), batch, places)


@kernel
def scatter(values: Array, starts: Array, batch: Array, places: Array) -> None:
    """The inverse of `gather`. Lanes with the same start must hold the same."""
    for first in range(0, len(places), TILE):
        tile_out(values, starts, min(first, len(places) - TILE), batch, places)


@kernel
def mix_image(x: Array, sources: Array, filters: Array, ramp: Array, places: Array, out: Array) -> None:
    """out[places[k]] = (a x[i] + b conj x[j]) r s^k. Row k of `sources` is (i, j) and of `filters` (a, b).

    The batch `ramp` is (r, s).
    """
    turn, step = load(ramp, 0), load(ramp, 1)
    for k in range(len(places)):
        mixed = load(x, sources[k, 0]) * filters[k, 0] + conj(load(x, sources[k, 1])) * filters[k, 1]
        store(out, places[k], mixed * turn)
        turn = turn * step


@kernel
def mix_jones(x: Array, y: Array, filters: Array, matrix: Array, ramp: Array, places: Array) -> None:
    """(x, y) at places[k] becomes filters[k] M (x, y) r s^k. The batch `matrix` is M by rows, and `ramp` is (r, s)."""
    turn, step = load(ramp, 0), load(ramp, 1)
    for k in range(len(places)):
        a, b = load(x, places[k]) * turn, load(y, places[k]) * turn
        u, v = a * load(matrix, 0) + b * load(matrix, 1), a * load(matrix, 2) + b * load(matrix, 3)
        store(x, places[k], u * filters[k, 0, 0] + v * filters[k, 0, 1])
        store(y, places[k], u * filters[k, 1, 0] + v * filters[k, 1, 1])
        turn = turn * step
