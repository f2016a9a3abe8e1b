"""MATLAB files up to v7, through SciPy. Version 7.3 is HDF5."""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import io

from rxdsp.formats.containers.variables import Container, Variable
from rxdsp.formats.waveforms import FormatError, Wanted, read_bytes, require_bytes
from rxdsp.link import Array

_NUMERIC = {"double", "single", "logical"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_COMPRESSED, _COMPLEX_FLAG = 15, 0x800
_BYTES_PER_POINT = 40  # four lanes and a time axis, as doubles


class _Element(NamedTuple):
    unpacked_bytes: int
    is_complex: bool


def _elements(path: Path) -> Iterator[_Element]:
    """What SciPy's listing leaves out, from each variable's tag and flags (MAT-File Format, Level 5)."""
    order = "<" if read_bytes(path, 126, 2) == b"IM" else ">"
    start, size = 128, path.stat().st_size
    while start < size:
        kind, length = struct.unpack(order + "II", read_bytes(path, start, 8))
        require_bytes(path, start + 8 + length)
        head = read_bytes(path, start, 8 + min(length, 1024))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head[8:], 24)
        _, unpacked, _, _, flags = struct.unpack_from(order + "5I", head)
        yield _Element(unpacked, bool(flags & _COMPLEX_FLAG))
        start += 8 + length


def _flatten(name: str, value: Any) -> Iterator[Variable]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(f"{name}/{key}", item)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for number, item in enumerate(value if isinstance(value, list) else value.flat, 1):
            yield from _flatten(f"{name}/{number}", item)
    elif np.asarray(value).dtype.kind in "iufc":
        yield Variable.of(name, np.asarray(value))


def _lazy(path: Path, name: str, shape: tuple[int, ...], kind: str, wanted: Wanted) -> Variable:
    @cache
    def values() -> Array:
        wanted.check_whole(shape)
        return np.asarray(io.loadmat(path, variable_names=[name], appendmat=False)[name])

    return Variable(name, shape, kind, lambda index: np.asarray(values()[index]))


def read(path: Path, wanted: Wanted) -> Container:
    elements, variables = list(_elements(path)), []
    for element, (name, shape, kind) in zip(elements, io.whosmat(path, appendmat=False), strict=False):
        if kind in _NUMERIC and not name.startswith("__"):
            letter = "c" if element.is_complex else "i" if "int" in kind else "b" if kind == "logical" else "f"
            variables.append(_lazy(path, name, shape, letter, wanted))
        elif kind in ("struct", "cell"):
            if max(element.unpacked_bytes, 8 * math.prod(shape)) > max(_BYTES_PER_POINT * wanted.max_points, 1 << 20):
                raise FormatError(f"{name} claims more than the size limit. If that is right, raise capture.max_points")
            content = io.loadmat(path, variable_names=[name], simplify_cells=True, appendmat=False)
            variables += _flatten(name, content[name])
    return Container("MATLAB v5", variables)
