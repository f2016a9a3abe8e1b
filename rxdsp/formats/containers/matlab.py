"""MATLAB files up to v7, through SciPy. Version 7.3 is HDF5."""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import io

from rxdsp.formats.containers.matlab_rules import check_objects, numbered
from rxdsp.formats.containers.variables import Container, Variable
from rxdsp.formats.waveforms import FormatError, Wanted, read_bytes, require_bytes
from rxdsp.link import Array

# From MathWorks' MAT-File Format, Level 5. Other classes are text, sparse matrices, function handles and objects.
_CELL, _STRUCT, _NUMERIC = 1, 2, range(6, 16)
_COMPRESSED, _COMPLEX_FLAG = 15, 0x800
_HEADER_BYTES, _HEAD_BYTES = 128, 4096
_NO_OBJECTS = (bytes(8), b" " * 8)  # as the header's offset of the subsystem data, which holds the objects
_BYTES_PER_POINT = 40  # four lanes and a time axis, as doubles


class _Element(NamedTuple):
    name: str
    shape: tuple[int, ...]
    matlab_class: str
    unpacked_bytes: int
    is_complex: bool


def _elements(path: Path, header: bytes) -> Iterator[_Element]:
    """The arrays, cells and structs. SciPy lists each alone, since it cannot list a file that has an object."""
    order = "<" if header.endswith(b"IM") else ">"
    start, size = _HEADER_BYTES, path.stat().st_size
    while start < size:
        kind, length = struct.unpack(order + "II", read_bytes(path, start, 8))
        require_bytes(path, start + 8 + length)
        head = read_bytes(path, start, 8 + min(length, _HEAD_BYTES))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head[8:], _HEAD_BYTES)
        _, unpacked, _, _, flags = struct.unpack_from(order + "5I", head)
        if flags & 0xFF in (_CELL, _STRUCT, *_NUMERIC):
            name, shape, matlab_class = io.whosmat(BytesIO(header + head))[0]
            yield _Element(name, shape, matlab_class, unpacked, bool(flags & _COMPLEX_FLAG))
        start += 8 + length


def _flatten(name: str, value: Any) -> Iterator[Variable]:
    """The arrays in a value as `loadmat` gives it. Objects come as subclasses of ndarray, and are left out."""
    if type(value) is not np.ndarray:
        return
    if value.dtype.kind in "iufc":
        yield Variable.of(name, value.squeeze())
    elif value.dtype.hasobject:
        for place, item in numbered(name, value.ravel(order="F")):
            members = {f"{place}/{key}": item[key] for key in value.dtype.names or ()} or {place: item}
            for member in members.items():
                yield from _flatten(*member)


def _load(path: Path, name: str) -> Array:
    return np.asarray(io.loadmat(path, variable_names=[name], appendmat=False)[name])


def _lazy(path: Path, element: _Element, wanted: Wanted) -> Variable:
    @cache
    def values() -> Array:
        wanted.check_whole(element.shape)
        return _load(path, element.name)

    stored = element.matlab_class
    kind = "c" if element.is_complex else "i" if "int" in stored else "b" if stored == "logical" else "f"
    return Variable(element.name, element.shape, kind, lambda index: np.asarray(values()[index]))


def read(path: Path, wanted: Wanted) -> Container:
    header, variables = read_bytes(path, 0, _HEADER_BYTES), list[Variable]()
    for element in list(_elements(path, header)):
        if element.matlab_class in ("struct", "cell"):
            claimed_bytes = max(element.unpacked_bytes, 8 * math.prod(element.shape))
            if claimed_bytes > max(_BYTES_PER_POINT * wanted.max_points, 1 << 20):
                raise FormatError(
                    f"{element.name} claims more than the size limit. If that is right, raise capture.max_points"
                )
            variables += _flatten(element.name, _load(path, element.name))
        elif not element.name.startswith("__"):
            variables.append(_lazy(path, element, wanted))
    check_objects(variables, has_objects=header[116:124] not in _NO_OBJECTS)
    return Container("MATLAB v5", variables)
