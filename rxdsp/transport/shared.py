"""Large arrays between a run's own processes on Linux: they stay in shared memory, and the message holds a handle.

A segment is a file with no name on any disk (memfd_create), which the kernel frees when its last user ends, however
that ends. Its first byte is set while it is lent, and the borrower clears it. The lender never writes to a lent
segment: one that does not come back is only forgotten. So no fault of either side changes an array under the other.
Where the system grants no segment, the array goes in the message.
"""

import ctypes
import errno
import math
import mmap
import os
import sys
import threading
import uuid
import weakref
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.packet import Packet
from rxdsp.transport import wire

# A smaller array is as quick through the socket. Larger ones would keep too much memory between two captures.
LEAST_BYTES, MOST_BYTES = 1 << 20, 1 << 27
MOST_SEGMENTS = 12
HEADER_BYTES = mmap.PAGESIZE
MFD_CLOEXEC = 1

Handle = dict[str, Any]


class GoneError(Exception):
    """The lender has ended, or has forgotten the segment."""


def can_borrow_from(pid: int) -> bool:
    """A sandbox may hide the files of other processes."""
    try:
        return sys.platform == "linux" and bool(Path(f"/proc/{pid}/fd/2").readlink())
    except OSError:
        return False


def _address(array: Array) -> int:
    return int(array.__array_interface__["data"][0])


def _nameless_file(name: str) -> int:
    """The descriptor of a new file in memory. Raises OSError if the system grants none.

    The C library is asked, since a Python that was built for an old one, as conda's is, has no `os.memfd_create`.
    """
    create = getattr(ctypes.CDLL(None, use_errno=True), "memfd_create", None)
    if create is None:
        raise OSError(errno.ENOSYS, "the C library has no memfd_create")
    if (descriptor := int(create(name.encode(), MFD_CLOEXEC))) < 0:
        raise OSError(ctypes.get_errno(), "memfd_create failed")
    return descriptor


class _Segment:
    def __init__(self, size: int) -> None:
        self.size, self.name, self.borrower = size, f"rxdsp-{uuid.uuid4().hex}", ""
        self.descriptor = _nameless_file(self.name)
        weakref.finalize(self, os.close, self.descriptor)
        os.ftruncate(self.descriptor, HEADER_BYTES + size)
        # All pages at once cost half as much as a fault for each.
        self.memory = mmap.mmap(self.descriptor, HEADER_BYTES + size, mmap.MAP_SHARED | mmap.MAP_POPULATE)
        self.content()

    def content(self) -> Array:
        """The segment is in use for as long as this array, or any view of it, exists."""
        content = np.frombuffer(self.memory, np.uint8, offset=HEADER_BYTES)
        self._user, self.start = weakref.ref(content), _address(content)
        return content

    @property
    def is_lent(self) -> bool:
        return bool(self.memory[0])

    @property
    def is_free(self) -> bool:
        return self._user() is None and not self.is_lent


class Lender:
    """Threads may share it."""

    def __init__(self) -> None:
        self._segments: list[_Segment] = []  # The longest unused comes first.
        self._lock = threading.RLock()

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """As `np.empty`. The array is in a segment if its size suits one, and the system grants it."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if LEAST_BYTES <= size <= MOST_BYTES:
            with self._lock, suppress(OSError):
                return np.asarray(self._free_segment(size).content()[:size].view(dtype).reshape(shape))
        return np.empty(shape, dtype)

    def _free_segment(self, size: int) -> _Segment:
        """Captures differ a little in length, so a new one has room to spare."""
        fitting = (one for one in reversed(self._segments) if one.is_free and size <= one.size < 1.5 * size)
        segment = next(fitting, None) or _Segment(size + size // 64)
        self._segments = [*(one for one in self._segments if one is not segment), segment][-MOST_SEGMENTS:]
        return segment

    def lend(self, packet: Packet, borrower: str) -> tuple[Packet, list[Handle]]:
        """The packet without its large arrays, and a handle for each. Those that lie elsewhere are copied."""
        with self._lock:
            handles = {name: self._handle(name, array, borrower) for name, array in packet.arrays.items()}
        rest = {name: array for name, array in packet.arrays.items() if not handles[name]}
        return Packet(packet.meta, rest), list(filter(None, handles.values()))

    def _holder(self, array: Array) -> _Segment | None:
        holders = (one for one in self._segments if 0 <= _address(array) - one.start < one.size and not one.is_lent)
        return next(holders, None) if array.flags.c_contiguous else None

    def _handle(self, name: str, array: Array, borrower: str) -> Handle | None:
        if not LEAST_BYTES <= array.nbytes <= MOST_BYTES or array.dtype.str not in wire.DTYPES:
            return None
        if not self._holder(array):
            given, array = array, self.empty(array.shape, array.dtype)
            array[...] = given
        if not (segment := self._holder(array)):
            return None
        segment.memory[0], segment.borrower = 1, borrower
        place = {"file": f"/proc/{os.getpid()}/fd/{segment.descriptor}", "offset": _address(array) - segment.start}
        return {"name": name, "dtype": array.dtype.str, "shape": array.shape, "segment": segment.name, **place}

    def keep_only(self, borrowers: Collection[str]) -> None:
        """Forget what any other has borrowed: it will not come back."""
        with self._lock:
            self._segments = [one for one in self._segments if not one.is_lent or one.borrower in borrowers]


def _holds(file: str, segment: str) -> bool:
    """The number of a process or of a descriptor may have gone to another."""
    try:
        return Path(file).readlink().name.startswith(f"memfd:{segment}")
    except OSError:
        return False


class Borrower:
    """It keeps each segment mapped for as long as its lender has it."""

    def __init__(self) -> None:
        self._mapped: dict[tuple[str, str], mmap.mmap] = {}

    def joined(self, packet: Packet, handles: list[Handle]) -> Packet:
        """With the arrays of the `handles`. Each goes back when its last view is dropped. Raises GoneError."""
        return Packet(packet.meta, packet.arrays | {handle["name"]: self._array(handle) for handle in handles})

    def _array(self, handle: Handle) -> Array:
        memory = self._memory(handle["file"], handle["segment"])
        array = np.frombuffer(memory, handle["dtype"], math.prod(handle["shape"]), HEADER_BYTES + handle["offset"])
        weakref.finalize(array, memory.__setitem__, 0, 0)
        return array.reshape(handle["shape"])

    def _memory(self, file: str, segment: str) -> mmap.mmap:
        if (file, segment) not in self._mapped:
            self._mapped = {key: memory for key, memory in self._mapped.items() if _holds(*key)}
            self._mapped[file, segment] = _mapped(file, segment)
        return self._mapped[file, segment]


def _mapped(file: str, segment: str) -> mmap.mmap:
    with suppress(OSError):
        if _holds(file, segment):
            with Path(file).open("r+b", buffering=0) as opened:
                if _holds(f"/proc/self/fd/{opened.fileno()}", segment):
                    return mmap.mmap(opened.fileno(), 0, mmap.MAP_SHARED | mmap.MAP_POPULATE)
    raise GoneError(file)
