"""The wire format: a msgpack header, then the raw frames of its arrays. It is described in docs/wire-format.md."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from rxdsp.packet import Packet

VERSION = 1
MAX_HEADER_BYTES = 4 << 20
# Windows and macOS cannot send 2 GiB at once, which ZeroMQ tries with a frame. The margin is for CURVE.
MAX_FRAME_BYTES = (1 << 31) - 1024
SIZE_REMEDY = "send shorter captures, or raise runtime.max_message_mb"
DTYPES = frozenset("|b1 |i1 |u1 <i2 <u2 <i4 <u4 <i8 <u8 <f2 <f4 <f8 <c8 <c16".split())  # noqa: SIM905

# The fields that each kind of message must have. A reader ignores any others.
KINDS: dict[str, dict[str, type]] = {
    # An outside producer and the hub.
    "query": {"producer": str},
    "capture": {"producer": str, "sequence": int},
    "end": {"producer": str, "sequence": int},
    "receipt": {"next": int, "durable": int, "room": bool},
    "refused": {"reason": str},
    # A stage to the hub.
    "hello": {"instance": str, "name": str, "stages": list, "settings": dict, "ready": bool},
    "started": {"ticket": str},
    "done": {"ticket": str, "seconds": float, "size": int},
    "rejected": {"ticket": str, "reason": str, "retry": bool, "outage": str},
    "result": {"ticket": str},
    "stuck": {"reason": str},
    "fatal": {"reason": str},
    # The hub to a stage. A task may also come straight from the stage before.
    "welcome": {"max_bytes": int},
    "task": {"ticket": str, "number": int},
    "forward": {"ticket": str, "to": str, "inboxes": list},
    "discard": {"ticket": str},
    "ping": {},
    "bye": {},
    # The hub and the average, which may also be `stuck`.
    "request": {"action": str},
    "alive": {"pid": int},
    "answer": {},
    "failed": {"reason": str, "retry": bool},
    "profile": {},
    "unsolved": {"reason": str},
}


class WireError(ValueError):
    """Frames that are not a message. `cause` is "malformed", "oversized" or "version"."""

    def __init__(self, detail: str, cause: str = "malformed") -> None:
        super().__init__(detail)
        self.cause = cause


@dataclass(frozen=True)
class WireMessage:
    header: dict[str, Any]
    packet: Packet

    @property
    def kind(self) -> str:
        return str(self.header["kind"])

    @property
    def has_packet(self) -> bool:
        """Without one, `packet` is empty."""
        return "meta" in self.header

    def __getitem__(self, field: str) -> Any:
        return self.header[field]


def size_bytes(packet: Packet) -> int:
    return sum(array.nbytes for array in packet.arrays.values())


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"a header cannot hold a {type(value).__name__}")


def _cut(content: memoryview, frame_bytes: int | None) -> list[memoryview]:
    if frame_bytes is None or len(content) <= frame_bytes:
        return [content]
    return [content[start : start + frame_bytes] for start in range(0, len(content), frame_bytes)]


def pack(fields: Mapping[str, Any], packet: Packet | None = None, frame_bytes: int | None = None) -> list[Any]:
    """The header's bytes, then each array's, in parts if it has more than `frame_bytes`.

    An array that is little-endian and in C order is not copied.
    """
    header, frames = dict(fields), []
    if packet is not None:
        header |= {"meta": packet.meta, "arrays": []}
        for name, given in packet.arrays.items():
            array = np.asarray(given, given.dtype.newbyteorder("<"), order="C")
            if array.dtype.str not in DTYPES:
                raise TypeError(f"the array {name} holds {array.dtype}, which cannot be sent")
            parts = _cut(array.reshape(-1).view(np.uint8).data, frame_bytes)
            entry = {"name": name, "dtype": array.dtype.str, "shape": array.shape}
            header["arrays"].append(entry | {"parts": len(parts)} if len(parts) > 1 else entry)
            frames += parts
    return [msgpack.packb(header, default=_plain, unicode_errors="backslashreplace"), *frames]


def unpack_header(frame: Any) -> dict[str, Any]:
    try:
        header = msgpack.unpackb(frame, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise WireError(f"the header is not msgpack ({type(error).__name__})") from None
    if not isinstance(header, dict):
        raise WireError("the header is not a map")
    return header


def _part_count(entry: Any) -> int:
    if not (isinstance(entry, dict) and isinstance(entry.get("name"), str)):
        raise WireError("each entry of `arrays` is a map with a name, a dtype and a shape")
    count = entry.get("parts", 1)
    if type(count) is not int or count < 1:
        raise WireError("`parts` is not a count of frames, from 1")
    return count


def _array(entry: Mapping[str, Any], parts: Sequence[Any]) -> NDArray[Any]:
    dtype, shape = entry.get("dtype"), entry.get("shape")
    if not (isinstance(dtype, str) and dtype in DTYPES):
        raise WireError(f"a dtype is not one of {' '.join(sorted(DTYPES))}")
    if not (isinstance(shape, list) and len(shape) <= 8 and all(type(n) is int and n >= 0 for n in shape)):
        raise WireError("a shape is not a list of at most 8 counts")
    sent_bytes = sum(map(len, parts))
    if math.prod(shape) * np.dtype(dtype).itemsize != sent_bytes or math.prod(filter(None, shape)) >= 1 << 48:
        raise WireError(f"an array of {sent_bytes} bytes does not match the shape {shape} of {dtype}")
    content = parts[0] if len(parts) == 1 else np.concatenate([np.frombuffer(part, np.uint8) for part in parts])
    array = np.frombuffer(content, dtype).reshape(shape)
    # ZeroMQ does not align small frames, and numba would compile its kernels again for a read-only array.
    return array if array.flags.aligned and array.flags.writeable else array.copy()


def unpack_packet(header: Mapping[str, Any], frames: Sequence[Any]) -> Packet:
    """The packet that a header describes, as views of the frames that follow it. An array in parts is copied."""
    meta, entries = header.get("meta", {}), header.get("arrays", [])
    if not (isinstance(meta, dict) and isinstance(entries, list)):
        raise WireError("`meta` must be a map and `arrays` a list")
    counts, rest = list(map(_part_count, entries)), iter(frames)
    if sum(counts) != len(frames):
        raise WireError(f"the header's arrays take {sum(counts)} frames, and {len(frames)} follow it")
    pairs = zip(entries, counts, strict=True)
    return Packet(meta, {entry["name"]: _array(entry, list(islice(rest, count))) for entry, count in pairs})


def encode(kind: str, packet: Packet | None = None, **fields: Any) -> list[Any]:
    return pack({"rxdsp": VERSION, "kind": kind, **fields}, packet, MAX_FRAME_BYTES)


def decode(
    frames: Sequence[Any], max_bytes: float = math.inf, max_header_bytes: float = MAX_HEADER_BYTES
) -> WireMessage:
    """Raises WireError, and nothing else, whatever the frames hold."""
    if not frames:
        raise WireError("the message is empty")
    if len(frames[0]) > max_header_bytes:
        raise WireError(f"the header is longer than {max_header_bytes} bytes", "oversized")
    if sum(map(len, frames[1:])) > max_bytes:
        raise WireError(f"the arrays hold more than {max_bytes / 1e6:g} MB; {SIZE_REMEDY}", "oversized")
    header = unpack_header(frames[0])
    version, kind = header.get("rxdsp"), header.get("kind")
    if type(version) is not int:
        raise WireError("the header has no format version in `rxdsp`")
    if version != VERSION:
        raise WireError(f"the message has format version {version}, and this rxdsp speaks {VERSION}", "version")
    if not (isinstance(kind, str) and kind in KINDS):
        raise WireError("the header has no known `kind`")
    for field, expected in KINDS[kind].items():
        if type(header.get(field)) is not expected:
            raise WireError(f"a {kind} message needs `{field}`, of type {expected.__name__}")
    try:
        return WireMessage(header, unpack_packet(header, frames[1:]))
    except MemoryError:
        raise WireError("there is not enough memory to hold the arrays; send shorter captures", "oversized") from None
