from unittest.mock import patch

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from rxdsp.config import parse_config
from rxdsp.errors import ConfigError, RxdspError
from rxdsp.packet import Packet
from rxdsp.transport import keys, sockets, wire
from tests.runtime.rig import PATIENCE_S, TABLES

CURVE_BYTES = 33  # What encryption adds to a frame.
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=120)
arrays = hnp.arrays(st.sampled_from(sorted(wire.DTYPES)), hnp.array_shapes(min_dims=0, min_side=0))
values = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=4) | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=4,
)


def task(**arrays):
    return wire.encode("task", Packet({"snr_db": np.float32(1.5)}, arrays), ticket="t", number=1)


@seeded
@given(arrays, st.booleans())
def test_any_array_arrives_as_it_left(array, swapped):
    sent = (array.astype(array.dtype.newbyteorder(">")) if swapped else array).T
    packet = wire.decode([bytes(frame) for frame in task(a=sent)]).packet
    np.testing.assert_array_equal(packet.arrays["a"], array.T, strict=True)
    assert packet.meta == {"snr_db": 1.5}


def test_a_large_array_is_not_copied_and_a_misaligned_one_is():
    array = np.arange(100_000, dtype=np.complex64)
    header, frame = task(a=array)
    assert np.shares_memory(wire.decode([header, frame]).packet.arrays["a"], array)
    shifted = memoryview(bytearray(b"x" + frame))[1:]
    assert wire.decode([header, shifted]).packet.arrays["a"].flags.aligned


def test_a_message_that_needs_no_split_has_the_bytes_of_version_1():
    entry = {"name": "a", "dtype": "<i2", "shape": [2]}
    header = {"rxdsp": 1, "kind": "task", "ticket": "t", "number": 1, "meta": {"snr_db": 1.5}, "arrays": [entry]}
    assert list(map(bytes, task(a=np.array([1, 2], np.int16)))) == [msgpack.packb(header), b"\x01\x00\x02\x00"]


@pytest.mark.parametrize(("size_bytes", "parts"), [(2**31 - 1024, 1), (2**31, 2), (4_500_000_000, 3)])
def test_no_frame_reaches_2_gib(size_bytes, parts):
    array = np.empty(size_bytes, np.int8)  # Never touched, so it takes no memory.
    _, *frames = task(a=array)
    assert (len(frames), sum(map(len, frames))) == (parts, size_bytes)
    assert max(map(len, frames)) + CURVE_BYTES < 2**31
    assert all(np.may_share_memory(np.frombuffer(frame, np.int8), array) for frame in frames)


@seeded
@given(st.lists(arrays, max_size=3), st.integers(1, 64))
def test_split_arrays_cross_a_socket_and_arrive_whole(sent, frame_bytes):
    with patch.object(wire, "MAX_FRAME_BYTES", frame_bytes):
        frames = task(**{str(number): array for number, array in enumerate(sent)})
    assert all(len(frame) <= frame_bytes for frame in frames[1:])
    with zmq.Context() as context, context.socket(zmq.PULL) as inbox, context.socket(zmq.PUSH) as outlet:
        outlet.connect(sockets.Listener(inbox, sockets.ANY_LOOPBACK_PORT).address)
        assert sockets.send(outlet, frames) and inbox.poll(PATIENCE_S * 1000)
        packet = wire.decode(next(sockets.receive(inbox))).packet
    for arrived, array in zip(packet.arrays.values(), sent, strict=True):
        np.testing.assert_array_equal(arrived, array, strict=True)
        assert arrived.flags.aligned and arrived.flags.writeable


def test_a_checkpoint_is_never_split(monkeypatch):
    monkeypatch.setattr(wire, "MAX_FRAME_BYTES", 4)
    header, frame = wire.pack({}, Packet({}, {"a": np.zeros(9, np.int8)}))
    assert (msgpack.unpackb(header)["arrays"], len(frame)) == ([{"name": "a", "dtype": "|i1", "shape": [9]}], 9)


@pytest.mark.parametrize(
    ("parts", "sizes"),
    [(2, [4]), (1, [2, 2]), (2, [2, 1]), (0, []), (-1, [4]), (True, [4]), (2.0, [2, 2]), (2**62, [4])],
)
def test_parts_that_do_not_make_up_the_array_are_refused(parts, sizes):
    header = {"rxdsp": 1, "kind": "ping", "arrays": [{"name": "a", "dtype": "<f4", "shape": [1], "parts": parts}]}
    with pytest.raises(wire.WireError):
        wire.decode([msgpack.packb(header), *map(bytes, sizes)])


@seeded
@given(
    st.sampled_from(["rxdsp", "kind", "ticket", "meta", "arrays", "name", "dtype", "shape", "parts"]),
    values,
    st.binary(),
)
def test_a_broken_message_raises_only_a_wire_error(field, value, noise):
    first, frame = task(a=np.zeros(3, np.int8))
    header = msgpack.unpackb(first)
    (header if field in header else header["arrays"][0])[field] = value
    for frames in ([msgpack.packb(header), frame], [noise], [first[: len(noise) % len(first)], frame]):
        try:
            assert wire.decode(frames).kind == "task"
        except wire.WireError as error:
            assert error.cause in ("malformed", "version")


@pytest.mark.parametrize(("dtype", "shape"), [("|O", [0]), ("<f4", [0, 2**63]), ("<f4", [2**62, 4]), ("<f4", [-1])])
def test_an_impossible_array_is_refused(dtype, shape):
    header = {"rxdsp": 1, "kind": "ping", "arrays": [{"name": "a", "dtype": dtype, "shape": shape}]}
    with pytest.raises(wire.WireError):
        wire.decode([msgpack.packb(header), b""])


def test_an_open_address_is_refused_before_it_is_bound():
    with zmq.Context() as context, pytest.raises(ConfigError, match="rxdsp keys"):
        sockets.Listener(context.socket(zmq.ROUTER), "tcp://0.0.0.0:0")
    assert all(map(sockets.is_loopback, ["tcp://localhost:1", "tcp://127.0.0.2:1", "tcp://[::1]:1"]))
    assert not any(map(sockets.is_loopback, ["tcp://*:1", "tcp://127.0.0.1.example:1", "tcp://eth0:1"]))


def test_keys_are_never_replaced_and_survive_an_editor(tmp_path):
    assert keys.make_hub_keys(tmp_path)
    home = keys.make_client_keys(tmp_path, "lab-2")
    allowed = keys.allowed_keys(tmp_path)
    assert not keys.make_hub_keys(tmp_path)
    for name in ("lab-2", "../elsewhere"):
        with pytest.raises(RxdspError):
            keys.make_client_keys(tmp_path, name)
    listed = tmp_path / "allowed" / "lab-2.key"
    listed.write_bytes(listed.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert keys.allowed_keys(tmp_path) == allowed
    listed.write_text(listed.read_text("utf-8-sig"), "utf-16")
    with pytest.raises(RxdspError, match=r"lab-2\.key .* not UTF-8"):
        keys.read_key(listed, "public")
    assert keys.read_key(home / "client.key_secret", "public") in allowed
    assert not (home / "hub.key_secret").exists()


@pytest.mark.parametrize(
    ("setting", "advice"),
    [
        ("groups=[['resample', 'phase']]", "neighbouring"),
        ("groups=[['phase', 'reload'], ['reload', 'ppe']]", "each stage once"),
        ("replicas.polarization=2", "polarisation"),
        ("remote=['ppe']", "listen"),
        ("listen=lab:5560", "tcp://"),
    ],
)
def test_a_bad_layout_is_explained(setting, advice):
    with pytest.raises(ConfigError, match=advice):
        parse_config(TABLES, overrides=[f"runtime.{setting}"])
