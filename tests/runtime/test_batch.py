"""`rxdsp batch` on a real local Dask cluster."""

import os
import select
import signal
import socket
from contextlib import ExitStack

import psutil
import pytest

from tests.runtime.doubles import CRASH, GATE, NOISE
from tests.runtime.rig import alive, free_port, options, until

pytest.importorskip("distributed")
BATCH = "batch", "link.toml", "captures", "--out", "out"


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
def test_a_batch_outlives_its_workers_stops_on_ctrl_c_and_is_continued_by_a_run(rig, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    rig.save(range(1, 13), {2: NOISE, 4: CRASH, 11: GATE})
    batch = rig.command(*BATCH, "--workers", 2)
    rig.status(lambda status: status["books"]["used"] == 8)
    family = [psutil.Process(batch.pid), *psutil.Process(batch.pid).children(recursive=True)]
    listening = {c.laddr for process in family for c in process.net_connections() if c.status == "LISTEN"}
    assert {address.ip for address in listening} == {"127.0.0.1"}
    with ExitStack() as stack:  # Without TLS, Dask greets whoever connects, and then runs their code.
        strangers = [stack.enter_context(socket.create_connection(address)) for address in listening]
        assert select.select(strangers, [], [], 2)[0] == []
    os.killpg(batch.pid, signal.SIGINT)
    batch.ends(0)
    until(lambda: not any(alive(process.pid) for process in family))
    rig.used_exactly([1, 3, *range(5, 11)])
    assert "Set aside" in rig.lines()[3]["reason"]

    rig.open_gate()
    rig.run("--in-process", "--resume").ends(0)
    rig.used_exactly([1, 3, *range(5, 13)])
    assert len(rig.lines()) == 12


@pytest.mark.slow
def test_a_scheduler_that_is_not_there_is_named(rig):
    rig.save([1])
    batch = rig.command(*BATCH, "--scheduler", f"127.0.0.1:{free_port()}", *options(["silence_s=0.5"]))
    assert "Cannot reach the Dask scheduler" in batch.ends(2).err
    assert not rig.out.exists()
