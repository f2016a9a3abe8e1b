"""A MATLAB workspace reads alike from versions 7 and 7.3, whatever else it holds."""

import itertools
import struct
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rxdsp.errors import CaptureError
from rxdsp.formats.readers import open_file
from rxdsp.formats.waveforms import Wanted
from tests.formats.writers import codes_of, volts, volts_in

V = volts(codes_of())[0]
# Besides real matrices, a workspace here has cells (arrays of objects), struct arrays (record arrays) and these.
OBJECTS = ["string", "datetime", "table"]
OBJECT_HANDLE = np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32).T


def cell(shape, items):
    """`items` run down the columns, as MATLAB counts them."""
    array = np.empty(len(items), object)
    for at, item in enumerate(items):
        array[at] = item
    return array.reshape(shape, order="F")


def structs(shape, **fields):
    return np.asarray(np.rec.fromarrays([cell(shape, items) for items in fields.values()], names=list(fields)))


def tagged(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def element_v7(name, value):
    def flags(matlab_class):
        return tagged(6, struct.pack("<II", matlab_class, 0))

    if isinstance(value, str):  # An object has no dimensions: its name, type system and class lead to a handle.
        words = b"".join(tagged(1, word.encode()) for word in (name, "MCOS", value))
        return tagged(14, flags(17) + words + element_v7("", OBJECT_HANDLE))
    head, items = tagged(5, np.array(value.shape, "<i4").tobytes()) + tagged(1, name.encode()), value.ravel("F")
    if keys := value.dtype.names:
        head += tagged(5, struct.pack("<i", 32)) + tagged(1, b"".join(key.encode().ljust(32, b"\0") for key in keys))
        return tagged(14, flags(2) + head + b"".join(element_v7("", item[key]) for item in items for key in keys))
    if value.dtype == object:
        return tagged(14, flags(1) + head + b"".join(element_v7("", item) for item in items))
    matlab_class, stored = {"float64": (6, 9), "uint32": (13, 6), "uint8": (9, 2)}[value.dtype.name]
    return tagged(14, flags(matlab_class) + head + tagged(stored, items.tobytes()))


def save_v6(path, workspace, pack=lambda element: element):
    body = b"".join(pack(element_v7(*pair)) for pair in workspace.items())
    subsystem = pack(element_v7("", np.zeros((1, 600), np.uint8)))
    path.write_bytes(b"MATLAB 5.0".ljust(116) + struct.pack("<Q", 128 + len(body)) + b"\0\1IM" + body + subsystem)


def save_v7(path, workspace):
    save_v6(path, workspace, lambda element: struct.pack("<II", 15, len(packed := zlib.compress(element))) + packed)


def save_v73(path, workspace):
    numbers = itertools.count()

    def references(items):
        found = [put(file["#refs#"], str(next(numbers)), item).ref for item in items.ravel("F")]
        return np.array(found, h5py.ref_dtype).reshape(items.shape[::-1])

    def put(group, name, value):
        if isinstance(value, str):
            node, matlab_class = group.create_dataset(name, data=OBJECT_HANDLE.T), value
            node.attrs["MATLAB_object_decode"] = 3
        elif value.dtype.names:
            node, matlab_class = group.create_group(name), "struct"
            for key in value.dtype.names:
                if value.size == 1:
                    put(node, key, value[key][0, 0])
                else:
                    node[key] = references(value[key])
        else:
            matlab_class, data = ("cell", references(value)) if value.dtype == object else ("double", value.T)
            node = group.create_dataset(name, data=data)
        node.attrs["MATLAB_class"] = np.bytes_(matlab_class)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#"), file.create_group("#subsystem#")
        for pair in workspace.items():
            put(file, *pair)


each_version = pytest.mark.parametrize("save", [save_v6, save_v7, save_v73])


@st.composite
def values(draw, depth=0):
    """A value, and the arrays in it by the ends of their names."""
    kind = draw(st.sampled_from(["array", "array", "object", *["cell", "structs"] * (depth < 3)]))
    if kind == "object":
        return draw(st.sampled_from(OBJECTS)), {}
    if kind == "array":
        array = np.arange(24.0).reshape(2, 12) + draw(st.integers(0, 10**6))
        return array, {"": array}
    shape = draw(st.sampled_from([(1, 1), (1, 2), (2, 2), (3, 1)]))
    places = [""] if shape == (1, 1) else [f"/{number + 1}" for number in range(shape[0] * shape[1])]
    fields = {key: [draw(values(depth + 1)) for _ in places] for key in ([""] if kind == "cell" else ["/b", "/a"])}
    arrays = {
        place + key + end: array
        for key, drawn in fields.items()
        for place, (_, inside) in zip(places, drawn, strict=True)
        for end, array in inside.items()
    }
    items = {key[1:]: [value for value, _ in drawn] for key, drawn in fields.items()}
    return cell(shape, items[""]) if kind == "cell" else structs(shape, **items), arrays


@each_version
@settings(derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck))
@given(drawn=values())
def test_every_array_is_found_under_matlabs_own_numbers(tmp_path, save, drawn):
    save(tmp_path / "a.mat", {"c": drawn[0], "data": V})
    found = {v.name: v.load(...).tolist() for v in open_file(tmp_path / "a.mat", Wanted()).variables}
    assert found == {"data": V.tolist()} | {f"c{end}": array.tolist() for end, array in drawn[1].items()}


@each_version
@pytest.mark.parametrize(
    "workspace",
    [
        {"note": "string", "data": V, "when": "datetime", "log": "table"},
        {"scope": cell((2, 2), list(V[:, None]))},
        {"scope": cell((1, 1), [cell((1, 4), list(V[:, None]))])},
        {"trace": structs((2, 2), when=["datetime"] * 4, Data=list(V[:, None]))},
    ],
    ids=["objects", "cell", "nested cell", "struct array"],
)
def test_a_capture_is_read_in_the_order_of_its_channels(tmp_path, save, workspace):
    save(tmp_path / "a.mat", workspace)
    assert np.array_equal(volts_in(tmp_path), [V])


@each_version
def test_one_capture_is_chosen_from_a_long_cell(tmp_path, save):
    save(tmp_path / "a.mat", {"shots": cell((10, 10), [V + number for number in range(1, 101)])})
    assert np.array_equal(volts_in(tmp_path, channels="shots/72"), [V + 72])


@each_version
def test_samples_in_a_table_are_refused_with_the_remedy(tmp_path, save):
    save(tmp_path / "a.mat", {"samples": "table", "fs": np.array([[160e9]])})
    with pytest.raises(CaptureError, match="table2array"):
        volts_in(tmp_path)


def test_a_cell_that_holds_itself_is_read_once(tmp_path):
    save_v73(tmp_path / "a.mat", {"c": cell((1, 2), [V, V])})
    with h5py.File(tmp_path / "a.mat", "a") as file:
        file["c"][1, 0] = file["c"].ref
    assert np.array_equal(volts_in(tmp_path), [V])
