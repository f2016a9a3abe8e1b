"""A process ends with its own status, whatever its threads are doing."""

import os
import signal
import sys

import pytest

from rxdsp.transport.subscriber import Subscriber
from tests.runtime.doubles import GATE
from tests.runtime.rig import ROOT, TWO_PROCESSES, free_port, options, until

# The toy command line, with a gate that never opens and waits inside SciPy's C++ as a real stage would.
BUSY_IN_THE_FFT = f"""
import sys
sys.path.insert(0, {str(ROOT)!r})
import numpy as np, scipy.fft
from rxdsp.cli import main
from tests.runtime import doubles

def transform_for_ever(fault, folder):
    if fault:
        lanes = np.ones(4096, complex)
        (folder / "reached").touch()
        while True:
            scipy.fft.fft(lanes)

doubles.install()
doubles.misbehave = transform_for_ever
main()
"""
pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")


@pytest.mark.slow
def test_a_run_that_is_stopped_in_the_middle_of_a_transform_ends_well(rig):
    rig.save([1, 2], {2: GATE})
    buffered = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    words = "run", "link.toml", "captures", "--out", "out", "--in-process"
    run = rig.spawn(sys.executable, "-c", BUSY_IN_THE_FFT, *words, env=buffered)
    rig.at_gate()
    rig.status(lambda status: status["books"]["used"] == 1)
    run.send_signal(signal.SIGINT)
    assert "Used 1." in run.ends(0).out


@pytest.mark.slow
def test_a_stage_that_is_dismissed_in_the_middle_of_a_transform_ends_well(rig):
    rig.save([1], {1: GATE})
    shared = TWO_PROCESSES, f"listen=tcp://127.0.0.1:{free_port()}", "remote=['phase']"
    run = rig.run(*shared)
    stage = rig.spawn(sys.executable, "-c", BUSY_IN_THE_FFT, "stage", "phase", "link.toml", *options(shared))
    rig.at_gate()
    run.send_signal(signal.SIGINT)
    run.ends(1)
    stage.ends(0)


def test_a_run_that_fails_lets_the_stages_thread_close_its_own_sockets(rig):
    """ZeroMQ aborts the process now and then if one thread closes a socket that another is using."""
    rig.save([1, 2], {2: GATE})
    run = rig.run("--in-process", "checkpoint_s=1000", prefix=["env", "PYTHONWARNINGS=always::ResourceWarning"])
    rig.at_gate()
    (rig.out / "checkpoint.rxdsp").unlink()
    (rig.out / "checkpoint.rxdsp").mkdir()
    with Subscriber(rig.status()["addresses"]["publish"], ["health"]) as stream:
        until(lambda: stream.receive(1))
        stream.send("restart-average")  # It is saved at once.
        assert "Cannot write" in run.ends(2).err
    assert "unclosed socket" not in run.err
