"""Zarr groups and arrays in folders, versions 2 and 3, through the zarr package.

A store is written chunk by chunk, and a chunk that is not there reads as the array's fill value, with no error. By
default zarr also leaves out any chunk that holds only that value, so a missing chunk may be meant.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rxdsp.errors import missing_extra
from rxdsp.formats.containers.variables import MIN_POINTS, Container, Variable
from rxdsp.formats.names import natural_key
from rxdsp.formats.waveforms import SPARE_POINTS, FormatError, ScopeChannel, Wanted, blaming
from rxdsp.link import Array

_REMEDY = "Wait for its writer, or copy it again"


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", ".zarray", "zarr.json"))


def _is_array(path: Path) -> bool:
    """Unreadable metadata counts as an array's, so that its group is listed, and rejected with the cause."""
    about = path / "zarr.json"
    try:
        return json.loads(about.read_bytes())["node_type"] != "group" if about.exists() else (path / ".zarray").exists()
    except (OSError, ValueError, KeyError, TypeError):
        return True


def captures_in(path: Path) -> list[Path]:
    """The groups, at or below this one, that hold arrays themselves."""
    members = sorted(filter(is_zarr, path.iterdir()), key=lambda member: natural_key(member.name))
    if _is_array(path) or any(map(_is_array, members)):
        return [path]
    return [group for member in members for group in captures_in(member)]


def _attributes(name: str, attributes: dict[str, Any]) -> Iterator[Variable]:
    for key, value in attributes.items():
        if isinstance(value, int | float):
            yield Variable.of(f"{name}/{key}".lstrip("/"), np.asarray(float(value)))


def _zarr(path: Path) -> Any:
    try:
        import zarr
    except ImportError:
        raise missing_extra(f"Reading {path}", "zarr") from None
    return zarr


def _members(path: Path) -> list[tuple[str, Any]]:
    """The groups and arrays below a group, or the array itself, each with its name."""
    zarr = _zarr(path)
    node = zarr.open(str(path), mode="r")
    return sorted(node.members(max_depth=None)) if isinstance(node, zarr.Group) else [(path.name, node)]


def _unwritten(array: Any, index: Any, values: Array) -> Array:
    """Which of the `values` at `index` lie in no chunk: those that change with the fill value, also inside a shard."""
    fill = array.fill_value or 0
    is_fill = np.isnan(values) if np.isnan(fill) else values == fill
    if not is_fill.any():
        return np.asarray(is_fill)
    import zarr

    other = array.dtype.type(fill != 1)
    refilled = zarr.Array(zarr.AsyncArray(replace(array.metadata, fill_value=other), array.store_path))
    return np.asarray(is_fill & (refilled[index] == other))


def _load(name: str, array: Any, index: Any) -> Array:
    """Raises FormatError if a row has gaps. One that is missing altogether may be a dark polarisation."""
    values = np.asarray(array[index])
    if max(values.shape, default=0) > SPARE_POINTS:
        along = array.shape.index(max(array.shape))
        missing = _unwritten(array, index, values).sum(axis=along)
        if np.any((missing > SPARE_POINTS) & (missing < values.shape[along])):
            raise FormatError(
                f"it is half written: {name} lacks the chunks of {missing.sum():,} of {values.size:,} values. "
                f"{_REMEDY}. If they are meant to be {array.fill_value or 0}, save it with write_empty_chunks"
            )
    return values


def _array(name: str, array: Any) -> Iterator[Variable]:
    if array.dtype.kind in "biufc":
        yield Variable(name, array.shape, array.dtype.kind, partial(_load, name, array))


def has_all_chunks(path: Path) -> bool:
    """Whether each long array of a store has as many chunks as its shape takes. None is read."""
    with blaming(path):
        arrays = [one for _, one in _members(path) if max(getattr(one, "shape", ()), default=0) >= MIN_POINTS]
        return all(array.nchunks_initialized >= array.nchunks for array in arrays)


def doubt_of_blanks(source: str, channels: Sequence[ScopeChannel]) -> str | None:
    """For the channels of a store's capture. Raises FormatError if all are blank, as before the first chunk."""
    blank = [one.name for one in channels if (one.codes == one.codes[0]).all() or np.isnan(one.codes).all()]
    if len(blank) == len(channels):
        raise FormatError(f"it is half written: its samples are all one value. {_REMEDY}")
    if not blank:
        return None
    return f"{source} may be half written: nothing changes in {', '.join(blank)}. Unless that is meant, copy it again."


def open_store(path: Path, wanted: Wanted) -> Container:
    """A group inherits the attributes of the groups above it."""
    zarr, attributes = _zarr(path), dict[str, Any]()
    for folder in (path, *path.resolve().parents):
        if not is_zarr(folder):
            break
        attributes = dict(zarr.open(str(folder), mode="r").attrs) | attributes
    variables = list(_attributes("", attributes))
    for name, member in _members(path):
        variables += _attributes(name, dict(member.attrs))
        variables += _array(name, member) if isinstance(member, zarr.Array) else ()
    return Container("Zarr", variables)
