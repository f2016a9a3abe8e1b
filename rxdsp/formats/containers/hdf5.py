"""HDF5: plain, as MATLAB v7.3 writes it, and as Keysight Infiniium does."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rxdsp.formats.containers.matlab_rules import check_objects, numbered
from rxdsp.formats.containers.variables import Container, Variable
from rxdsp.formats.names import natural_key
from rxdsp.formats.selection import select
from rxdsp.formats.waveforms import ENVELOPE, FormatError, ScopeChannel, Wanted, Waveforms, c_string, stated_interval_s
from rxdsp.link import Array

_PEAK_DETECT = 2
_NO_MATLAB_ARRAY = ("MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode")
# The steps from the root to a dataset: a name in a group, or the flat index of a reference in a dataset.
Route = tuple[str | int, ...]


def _open(path: Path) -> Any:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "truncated" in str(error):
            raise FormatError("it is cut short. Save or copy it again") from None
        raise


def _load(path: Path, route: Route, index: Any) -> Array:
    with _open(path) as file:
        dataset = file
        for step in route:
            dataset = dataset[step] if isinstance(step, str) else file[dataset[()].ravel()[step]]
        if dataset.external or dataset.is_virtual:
            raise FormatError(f"{dataset.name} only points to other files. Save the samples in the file itself")
        return np.asarray(dataset[index])


def _dataset(path: Path, name: str, route: Route, dataset: Any) -> Iterator[Variable]:
    dtype, shape = dataset.dtype, dataset.shape
    matlab_class = dataset.attrs.get("MATLAB_class")
    if shape is None or matlab_class == b"char":
        return
    turned = matlab_class is not None  # MATLAB stores its axes in reverse

    def load(index: Any) -> Array:
        values = _load(path, route, index[::-1] if turned and isinstance(index, tuple) else index)
        return values.T if turned else values

    def joined(index: Any) -> Array:
        values = load(index)
        return np.asarray(values[dtype.names[0]] + np.complex64(1j) * values[dtype.names[1]])

    def column(key: str) -> Variable:
        return Variable(f"{name}/{key}", shape, dtype[key].kind, lambda index: load(index)[key])

    shape = shape[::-1] if turned else shape
    if [key.lower() for key in dtype.names or ()] in (["real", "imag"], ["re", "im"], ["r", "i"]):
        yield Variable(name, shape, "c", joined)
    elif dtype.names:
        yield from (column(key) for key in dtype.names if dtype[key].kind in "iufc")
    elif dtype.kind in "biufc":
        yield Variable(name, shape, "b" if matlab_class == b"logical" else dtype.kind, load)


def _attributes(name: str, node: Any) -> Iterator[Variable]:
    for key in node.attrs:
        try:
            value = np.asarray(node.attrs[key] if not key.startswith("MATLAB") else None)
        except (OSError, TypeError):  # a type that NumPy lacks
            continue
        if value.size == 1 and value.dtype.kind in "iuf":
            yield Variable.of(f"{name}/{key}".lstrip("/"), value)


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _referred(name: str, route: Route, references: Any, field: str = "") -> Iterator[tuple[str, Route, Any]]:
    """MATLAB stores its axes in reverse, so the flat order is its own."""
    for at, (place, reference) in enumerate(numbered(name, references[()].ravel())):
        yield place + field, (*route, at), references.file[reference]


def _members(name: str, route: Route, node: Any) -> Iterator[tuple[str, Route, Any]]:
    """The name, route and node of each thing in a group, a cell or a struct array.

    A cell is a dataset of references. A struct array is a group with one such dataset, of no class, for each field.
    """
    matlab_class = node.attrs.get("MATLAB_class")
    if _holds_references(node) and matlab_class == b"cell":
        yield from _referred(name, route, node)
    for key in sorted(node) if isinstance(node, h5py.Group) else ():
        if (not name and key.startswith("#")) or not isinstance(node.get(key, getlink=True), h5py.HardLink):
            continue
        member = node[key]
        if matlab_class == b"struct" and _holds_references(member) and "MATLAB_class" not in member.attrs:
            yield from _referred(name, (*route, key), member, f"/{key}")
        else:
            yield f"{name}/{key}".lstrip("/"), (*route, key), member


def _variables(path: Path, file: Any) -> list[Variable]:
    variables, seen = list[Variable](), set[Any]()

    def visit(name: str, route: Route, node: Any) -> None:
        if node in seen or any(mark in node.attrs for mark in _NO_MATLAB_ARRAY):
            return
        seen.add(node)
        variables.extend(_attributes(name, node))
        variables.extend(_dataset(path, name, route, node) if isinstance(node, h5py.Dataset) else ())
        for member in _members(name, route, node):
            visit(*member)

    visit("", (), file)
    return variables


def read(path: Path, wanted: Wanted) -> Waveforms | Container:
    with _open(path) as file:
        if "FileType/KeysightH5FileType" in file or "FileType/AgilentH5FileType" in file or _has_channels(file):
            return select(_keysight(path, file, wanted), wanted)
        kind = "MATLAB v7.3" if file.userblock_size else "HDF5"
        structs = {name: group for name, group in file.items() if isinstance(group, h5py.Group)}
        spectra = [name for name, group in structs.items() if _is_spectrum(_field(group, "XUnits"))]
        envelope = any("PEAK" in _field(structs[name], "WaveformType").upper() for name in structs.keys() - spectra)
        variables = [v for v in _variables(path, file) if v.name.partition("/")[0] not in spectra]
        check_objects(variables, has_objects="#subsystem#" in file)
    return Container(kind, variables, ENVELOPE if envelope else None)


def _field(struct: Any, key: str) -> str:
    """Text in a MATLAB struct, which is stored as 16-bit codes. Empty if there is none."""
    node = struct.get(key)
    is_text = isinstance(node, h5py.Dataset) and node.dtype.kind in "iu" and node.shape and node.size < 64
    return node[()].astype(np.uint8).tobytes().decode("latin-1") if is_text else ""


def _is_spectrum(x_units: object) -> bool:
    """Infiniium saves an FFT as it does a channel, but along hertz."""
    return bool(re.search(r"(?i)hertz|hz", str(x_units)))


def _has_channels(file: Any) -> bool:
    waveforms = file.get("Waveforms")
    return isinstance(waveforms, h5py.Group) and any("XInc" in group.attrs for group in waveforms.values())


def _keysight(path: Path, file: Any, wanted: Wanted) -> Waveforms:
    """/Waveforms/NAME holds the scaling and one dataset per segment, taken in the order of their numbers."""
    scaling: dict[str, dict[str, Any]] = {}
    datasets = defaultdict(list)
    for name in sorted(file["Waveforms"], key=natural_key):
        group = file["Waveforms"][name]
        if re.match(r"Digital|Bus|Pod", name) or not isinstance(group, h5py.Group):
            continue
        if _is_spectrum(group.attrs.get("XUnits", "")):
            continue
        scaling[name] = {key: np.ravel(value)[0] for key, value in group.attrs.items() if np.size(value) == 1}
        for key in sorted((key for key in group if key.endswith("Data")), key=natural_key):
            wanted.check_size(group[key].size)
            datasets[name].append(group[key].name)
    if not datasets:
        raise FormatError("it holds no analogue waveform. Save it again with the channels switched on")

    def channel(name: str, segment: int) -> ScopeChannel:
        codes, scale = _load(path, (datasets[name][segment],), ...).ravel(), scaling[name]
        interval_s = stated_interval_s(scale.get("XInc"))
        if codes.dtype.kind == "f":
            return ScopeChannel(name, codes, interval_s)
        return ScopeChannel(name, codes, interval_s, float(scale.get("YInc", 1)), float(scale.get("YOrg", 0)))

    frame = file.get("Frame/TheFrame")
    return Waveforms(
        "Keysight .h5",
        list(datasets),
        lambda segment: [channel(name, segment) for name in datasets],
        min(map(len, datasets.values())),
        {} if frame is None else {"instrument": c_string(bytes(np.ravel(frame[()])[0][0]))},
        unusable=ENVELOPE if any(scale.get("WaveformType") == _PEAK_DETECT for scale in scaling.values()) else None,
    )
