"""A start that takes long, as on a link of a thousand spans."""

import os
import signal

import pytest

from tests.runtime.rig import TWO_PROCESSES, alive, until


@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
@pytest.mark.parametrize("layout", [TWO_PROCESSES, "--in-process"], ids=["processes", "in process"])
@pytest.mark.parametrize("number, status, said", [(signal.SIGTERM, 1, "Stopped"), (signal.SIGINT, 130, "Interrupted")])
def test_one_signal_ends_it_and_leaves_no_result_or_process(rig, layout, number, status, said):
    rig.save([1])
    rig.hold("open")
    run = rig.run(layout)
    average = rig.held_pid()
    run.send_signal(number)
    assert said in run.ends(status).err
    assert until(lambda: not alive(average), "the average to end")
    assert not rig.read("status.json") and not rig.lines()
