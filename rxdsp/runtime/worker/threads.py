"""The environment of a process that runs a stage. It must be in place before NumPy loads."""

import os

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
# ZeroMQ takes fresh memory for every message, and faulting that in costs more than the copy. So glibc is told to
# use huge pages, to serve all threads and sizes from one heap, and to keep 200 MB of what is freed.
_MALLOC = ("hugetlb=1", "arena_max=1", "mmap_max=0", "top_pad=200000000")
REUSED_MEMORY = {"GLIBC_TUNABLES": ":".join(f"glibc.malloc.{setting}" for setting in _MALLOC)}


def stage_environment() -> dict[str, str]:
    """The user's own settings for glibc stay."""
    return {name: os.environ.get(name, value) for name, value in REUSED_MEMORY.items()} | ONE_THREAD
