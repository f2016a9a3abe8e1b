import gc
import hashlib
import os
import sys

import pytest
from threadpoolctl import threadpool_limits

from rxdsp.sim import bench, fibre

SHARED_BYTES = 1e7


def pytest_configure():
    """The tests start hundreds of processes, and each would otherwise compile the package anew."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    sys.dont_write_bytecode = False


def pytest_collection_finish():
    """All that was imported stays, so the garbage collector need not walk it again and again."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """Test files run side by side, and BLAS threads that wait for a busy core take ten times as long."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def shared_propagation():
    """Many tests send the same pattern down the same fibre, and differ only in the receiver or the estimator."""
    known = {}

    def propagate(spectrum, *link):
        if spectrum.nbytes > SHARED_BYTES:
            return fibre.propagate(spectrum, *link)
        if (key := (hashlib.sha256(spectrum.tobytes()).digest(), spectrum.shape, repr(link))) not in known:
            known[key] = fibre.propagate(spectrum, *link)
        return known[key].copy()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bench, "propagate", propagate)
        yield
