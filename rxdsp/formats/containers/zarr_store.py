"""Zarr groups and arrays in folders, versions 2 and 3, through the zarr package."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rxdsp.errors import missing_extra
from rxdsp.formats.containers.variables import Container, Variable
from rxdsp.formats.names import natural_key
from rxdsp.formats.waveforms import Wanted, blaming


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", ".zarray", "zarr.json"))


def _is_array(path: Path) -> bool:
    about = path / "zarr.json"
    with blaming(path):
        return json.loads(about.read_bytes())["node_type"] == "array" if about.exists() else (path / ".zarray").exists()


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


def _array(name: str, array: Any) -> Iterator[Variable]:
    if array.dtype.kind in "biufc":
        yield Variable(name, array.shape, array.dtype.kind, lambda index: np.asarray(array[index]))


def open_store(path: Path, wanted: Wanted) -> Container:
    """A group inherits the attributes of the groups above it."""
    try:
        import zarr
    except ImportError:
        raise missing_extra(f"Reading {path}", "zarr") from None
    node, attributes = zarr.open(str(path), mode="r"), dict[str, Any]()
    for folder in (path, *path.resolve().parents):
        if not is_zarr(folder):
            break
        attributes = dict(zarr.open(str(folder), mode="r").attrs) | attributes
    variables = list(_attributes("", attributes))
    members = sorted(node.members(max_depth=None)) if isinstance(node, zarr.Group) else [(path.name, node)]
    for name, member in members:
        variables += _attributes(name, dict(member.attrs))
        variables += _array(name, member) if isinstance(member, zarr.Array) else ()
    return Container("Zarr", variables)
