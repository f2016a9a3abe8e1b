"""Bits and symbol indices, and the usual ways to map them to symbols."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from rxdsp.link import Array


def order_of(modulation: str) -> int | None:
    """The number of points in a format's alphabet, if its name tells."""
    match = re.search(r"\d+", modulation.replace("qpsk", "4psk"))
    return int(match[0]) if match else None


def as_indices(values: Array) -> Array | None:
    """Counted from 0, if the values are whole numbers from 0 or 1 that fill most of their range."""
    if np.iscomplexobj(values) or values.min() not in (0, 1) or not 3 <= values.max() <= 4096:
        return None
    indices = values.astype(np.int64)
    if np.any(indices != values) or 2 * len(np.unique(indices)) <= indices.max():
        return None
    return np.asarray(indices - indices.min())


def as_bits(values: Array) -> Array | None:
    """The values as 0 and 1, if they are real and take at most two levels."""
    if np.iscomplexobj(values) or not np.all((values == values.min()) | (values == values.max())):
        return None
    return np.asarray(values != values.min(), np.int64)


def packed(bits: Array) -> Iterator[tuple[str, Array]]:
    """The indices (symbols,) that `bits` (bits per symbol, symbols) make, in both bit orders."""
    weights = 1 << np.arange(len(bits))
    yield "bits, the first the highest", weights[::-1] @ bits
    yield "bits, the first the lowest", weights @ bits


def _from_gray(codes: Array) -> Array:
    """The place of each reflected binary (Gray) code in its sequence, for up to 12 bits."""
    return np.asarray(np.bitwise_xor.reduce([codes >> shift for shift in range(12)]))


def usual_mappings(order: int, modulation: str) -> Iterator[tuple[str, Array]]:
    """The point of each index. Turns and mirror images need no entries: the receiver finds those itself."""
    index, bits = np.arange(order), order.bit_length() - 1
    if order == 4 or modulation.endswith("psk"):
        yield "Gray-coded round the circle", np.exp(2j * np.pi * (_from_gray(index) + 0.5) / order)
        yield "in order round the circle", np.exp(2j * np.pi * (index + 0.5) / order)
    elif order == 1 << bits and bits % 2 == 0:
        half, top = bits // 2, (1 << bits // 2) - 1
        halves = np.array([index >> half, index & top])
        by_turns = np.array([sum((index >> 2 * k + lane & 1) << k for k in range(half)) for lane in (1, 0)])
        for layout, codes in (("", halves), (", I and Q bits by turns", by_turns)):
            for code, levels in (
                ("Gray", _from_gray(codes)),
                ("binary", codes),
                ("inverted Gray", _from_gray(top - codes)),
            ):
                yield f"{code} on each axis{layout}", [1, 1j] @ (2 * levels - top)


def mappings(
    order: int, modulation: str, given: Sequence[tuple[float, float]], beside: Sequence[Array]
) -> list[tuple[str, Array]]:
    """Named points (indices,): the config's, or else the constellations saved in the file and then the usual ones."""
    if len(given):
        return [("mapped by signal.reference_mapping", np.array(given) @ [1, 1j])] * (len(given) >= order)
    saved = [
        ("mapped by the constellation in the file", points) for points in beside if order <= len(points) < 2 * order
    ]
    return saved + list(
        usual_mappings(1 << (order - 1).bit_length() if order != order_of(modulation) else order, modulation)
    )
