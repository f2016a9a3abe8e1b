"""On Linux one process loads for all, and large arrays pass between them in shared memory."""

import os
import sys

import psutil
import pytest

from tests.runtime.doubles import GATE
from tests.runtime.rig import BACK, FRONT, TWO_PROCESSES, alive, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere each process loads for itself")
LARGE = 200_000


def shares_memory(pid):
    return any("memfd:rxdsp" in one.path for one in psutil.Process(pid).memory_maps())


def test_each_process_is_a_child_of_the_hub_under_its_own_name(rig):
    rig.save([1, 2], {2: GATE})
    run = rig.run(TWO_PROCESSES)
    rig.at_gate()
    names = {child.cmdline()[-1] for child in psutil.Process(run.pid).children()}
    assert names == {"+".join(FRONT), "+".join(BACK), "average"}
    rig.pids()
    assert {os.getpgid(child.pid) for child in psutil.Process(run.pid).children()} == {run.pid}
    rig.open_gate()
    run.ends()


def test_a_killed_loader_costs_nothing(rig):
    rig.save([1, 2, 3])
    rig.hold("warm_up")
    run = rig.run(TWO_PROCESSES)
    loader = rig.held_pid()
    assert psutil.Process(loader).cmdline()[-1] == "loading"
    rig.kill(loader)
    run.ends()
    rig.used_exactly([1, 2, 3])


def test_the_loader_ends_with_a_killed_hub(rig):
    rig.save([1])
    rig.hold("warm_up")
    run = rig.run(TWO_PROCESSES)
    loader = rig.held_pid()
    run.kill()
    assert until(lambda: not alive(loader), "the loader to end")


def test_a_process_that_is_frozen_in_its_first_instant_ends_with_a_killed_hub(rig):
    rig.save([1])
    (rig.folder / "frozen at once").touch()
    hub = psutil.Process(rig.run(TWO_PROCESSES).pid)
    (frozen,) = until(lambda: [child for child in hub.children() if child.status() == psutil.STATUS_STOPPED])
    hub.kill()
    assert until(lambda: not alive(frozen.pid), "the frozen process to end")


@pytest.mark.parametrize("victim", [FRONT, BACK], ids=["lender", "borrower"])
def test_captures_in_shared_memory_count_once_whichever_side_is_killed(rig, victim):
    rig.save(values := range(1, 7), {3: GATE}, points=LARGE)
    run = rig.run(TWO_PROCESSES)
    rig.at_gate()
    (pid,) = rig.pids()["+".join(victim)]
    assert shares_memory(pid)
    rig.kill(pid)
    rig.open_gate()
    run.ends()
    rig.used_exactly(values)
