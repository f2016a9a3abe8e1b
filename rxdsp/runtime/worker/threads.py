"""The environment of a process that the hub starts. It must be in place before NumPy loads."""

import ctypes
import os
import sys
from contextlib import suppress

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
# ZeroMQ and NumPy take fresh memory all the time, and faulting that in costs more than the work. So glibc is told to
# use huge pages, to serve all threads and sizes from one heap, and to keep 200 MB of what is freed.
_MALLOC = ("hugetlb=1", "arena_max=1", "mmap_max=0", "top_pad=200000000")
REUSED_MEMORY = {"GLIBC_TUNABLES": ":".join(f"glibc.malloc.{setting}" for setting in _MALLOC)}
M_MMAP_THRESHOLD, M_MMAP_MAX = -3, -4


def child_environment() -> dict[str, str]:
    """The user's own settings for glibc stay."""
    return {name: os.environ.get(name, value) for name, value in REUSED_MEMORY.items()} | ONE_THREAD


def allow_threads(count: int) -> None:
    """For `rxdsp.cores` alone: the libraries have read their limits by now, or have variables of their own."""
    os.environ["OMP_NUM_THREADS"] = str(count)


def return_large_arrays() -> None:
    """Have glibc give arrays of over 32 MB back to the system. One G after another would leave gaps in its heap."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # Another C library.
            ctypes.CDLL(None).mallopt(M_MMAP_MAX, 1 << 16)
            ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 1 << 25)
