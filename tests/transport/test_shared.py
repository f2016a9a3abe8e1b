"""Arrays in shared memory: no fault of either side changes one under the other."""

import ctypes
import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from rxdsp.packet import Packet
from rxdsp.transport.shared import LEAST_BYTES, MOST_SEGMENTS, Borrower, GoneError, Lender

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="memory is shared only on Linux")
LENDING = """
import json, sys, numpy as np
from rxdsp.packet import Packet
from rxdsp.transport.shared import Lender
lender = Lender()
for value in (1, 2):
    print(json.dumps(lender.lend(Packet({}, {"field": np.full(1 << 20, value, "f4")}), "next")[1]), flush=True)
sys.stdin.read()
"""


def lent(lender, value, borrower="next"):
    return lender.lend(Packet({}, {"field": np.full(LEAST_BYTES, value, np.int8)}), borrower)[1]


def field_of(handles, borrower=None):
    return (borrower or Borrower()).joined(Packet({}, {}), handles).arrays["field"]


@pytest.mark.parametrize("seed", range(4))
def test_any_packet_arrives_as_it_was(seed):
    rng, arrays = np.random.default_rng(seed), {}
    for dtype in ("i1", "<i2", "<f4", "<c8"):
        array = rng.integers(-99, 99, (4, int(rng.choice([0, 7, 300_001])))).astype(dtype)
        arrays[dtype] = array.T if rng.random() < 0.5 else array
    rest, handles = (lender := Lender()).lend(Packet({"seed": seed}, arrays), "next")
    assert set(rest.arrays) == {name for name, array in arrays.items() if array.nbytes < LEAST_BYTES}
    packet = Borrower().joined(rest, json.loads(json.dumps(handles)))
    assert packet.meta == {"seed": seed}
    for name, array in arrays.items():
        np.testing.assert_array_equal(packet.arrays[name], array, strict=True)
    del lender


def test_an_array_that_was_made_in_a_segment_is_not_copied():
    lender = Lender()
    made = lender.empty((2, LEAST_BYTES), np.int8)
    seen = field_of(lender.lend(Packet({}, {"field": made[1]}), "next")[1])
    made[:] = [[1], [2]]
    assert (seen == 2).all()


def test_a_segment_is_used_again_only_once_its_last_view_is_gone():
    lender, borrower = Lender(), Borrower()
    view = field_of(first := lent(lender, 1), borrower)[5:]
    assert (second := lent(lender, 2))[0]["segment"] != first[0]["segment"]
    assert (view == 1).all()
    del view
    assert lent(lender, 3)[0]["segment"] == first[0]["segment"]
    assert (field_of(second, borrower) == 2).all()


def test_what_a_lost_borrower_had_is_forgotten_and_never_written_to():
    lender = Lender()
    frozen, unread, kept = field_of(lent(lender, 1, "lost")), lent(lender, 2, "lost"), lent(lender, 3)
    lender.keep_only(["next"])
    lent(lender, 4), lent(lender, 5)  # These take the numbers of the closed descriptors.
    assert (frozen == 1).all()
    assert (field_of(kept) == 3).all()
    with pytest.raises(GoneError):
        field_of(unread)


def test_segments_that_never_come_back_do_not_pile_up():
    lender = Lender()
    handles = [lent(lender, value) for value in range(3 * MOST_SEGMENTS)]
    assert len({one[0]["file"] for one in handles}) <= MOST_SEGMENTS + 1


def test_an_array_outlives_its_killed_lender_and_a_later_handle_is_refused():
    with subprocess.Popen([sys.executable, "-c", LENDING], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as lender:
        first, second = (json.loads(lender.stdout.readline()) for _ in range(2))
        field = field_of(first)
        lender.kill()
    assert (field == 1).all()
    with pytest.raises(GoneError):
        field_of(second)


def test_a_handle_opens_no_other_file(tmp_path):
    (other := tmp_path / "other").write_bytes(bytes(2 * LEAST_BYTES))
    (handle,) = lent(lender := Lender(), 1)
    with other.open("rb") as opened:
        for file in (str(other), f"/proc/self/fd/{opened.fileno()}"):
            with pytest.raises(GoneError):
                field_of([handle | {"file": file}])
    del lender


def test_a_python_without_memfd_create_shares_memory_too(monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    handles = lent(lender := Lender(), 7)
    assert (field_of(handles) == 7).all()
    assert not os.get_inheritable(int(handles[0]["file"].rpartition("/")[2]))
    del lender


@pytest.mark.parametrize("functions", [{}, {"memfd_create": lambda name, flags: -1}], ids=["too old", "refusing"])
def test_arrays_go_in_the_message_if_the_system_grants_no_segment(monkeypatch, functions):
    monkeypatch.setattr(ctypes, "CDLL", lambda *_, **__: SimpleNamespace(**functions))
    rest, handles = Lender().lend(Packet({}, {"field": np.ones(LEAST_BYTES, np.int8)}), "next")
    assert not handles
    assert rest.arrays["field"].all()
