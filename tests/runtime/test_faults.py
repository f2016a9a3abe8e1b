"""Stages that die, freeze and hang, and runs that are killed: every capture still counts exactly once."""

import os
import shutil
import signal
import subprocess
import sys

import psutil
import pytest

from tests.runtime.doubles import CRASH, DEADLOCK, GATE, LONG_SUM, NOISE, SPIN
from tests.runtime.rig import BACK, ROOT, TWO_PROCESSES, alive, options, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it freezes processes and mounts a small disk")
LAST = "+".join(BACK)
# The toy command line. Each stage starts through a launcher, and first computes for longer than a start may idle.
BEHIND_A_LAUNCHER = f"""
import sys
sys.path.insert(0, {str(ROOT)!r})
from rxdsp.cli import main
from rxdsp.runtime.hub import supervisor
from tests.runtime import doubles

launcher = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"
stage = "from tests.runtime import doubles as d; d.spin(4.5); d.install(); "
stage += "from rxdsp.runtime.worker.child import main; main()"
supervisor.CHILD_COMMAND = [sys.executable, "-c", launcher, sys.executable, "-c", stage]
supervisor.adopt_orphans = lambda is_on: False  # Nor does Windows fork.
doubles.install()
main()
"""


@pytest.mark.slow
def test_a_killed_and_then_a_frozen_stage_are_replaced(rig):
    rig.save(range(1, 13), {3: GATE})
    run = rig.run(TWO_PROCESSES, "silence_s=2")
    for fault in (signal.SIGKILL, signal.SIGSTOP):
        rig.at_gate()
        (victim,) = [child for child in psutil.Process(run.pid).children() if LAST in child.cmdline()]
        victim.send_signal(fault)
    rig.at_gate()
    assert not alive(victim.pid)
    rig.open_gate()
    assert "was silent for 2 s, and is being restarted" in run.ends(0).err
    rig.used_exactly(range(1, 13))
    assert [entry["capture"] for entry in rig.lines("log.jsonl") if entry["event"] == "resent"].count(3) >= 2


@pytest.mark.slow
def test_a_capture_that_keeps_killing_a_stage_is_set_aside(rig):
    rig.save(range(1, 7), {2: CRASH})
    rig.run(TWO_PROCESSES, "max_attempts=2").ends(0)
    rig.used_exactly([1, 3, 4, 5, 6])
    assert f"after 2 attempts, in each of which the {LAST} stage failed" in rig.lines()[1]["reason"]


@pytest.mark.slow
def test_hangs_are_told_from_long_computations(rig):
    rig.save(range(1, 5), {1: DEADLOCK, 2: SPIN, 3: LONG_SUM})
    settings = "silence_s=1", "stage_timeout_s=6", "max_attempts=1", "runtime.replicas.phase=3"
    rig.run(TWO_PROCESSES, *settings).ends(0)
    rig.used_exactly([3, 4])
    assert "did no work for 4 s" in rig.lines()[0]["reason"]
    assert "took more than 6 s" in rig.lines()[1]["reason"]


@pytest.mark.slow
def test_a_stage_behind_a_launcher_is_the_one_that_is_watched(rig):
    """As on Windows, where a virtual environment's python.exe only starts the interpreter and waits for it."""
    rig.save([1, 2], {1: LONG_SUM, 2: GATE})
    settings = options([TWO_PROCESSES, "silence_s=1", "max_attempts=1"])
    run = rig.spawn(sys.executable, "-c", BEHIND_A_LAUNCHER, "run", "link.toml", "captures", "--out", "out", *settings)
    until(lambda: (rig.folder / "reached").exists() or "restarted" in run.err, "the second capture")
    assert "restarted" not in run.err
    (pid,) = rig.pids()[LAST]
    assert psutil.Process(pid).parent().ppid() == run.pid
    os.kill(pid, signal.SIGSTOP)
    assert "was silent for 1 s" in run.ends(0).err
    assert not alive(pid)
    rig.used_exactly([1])


@pytest.mark.slow
def test_a_killed_run_leaves_no_stage_and_resumes_from_its_checkpoint(rig):
    rig.save(range(1, 11), {2: NOISE, 6: GATE})
    rig.run("--in-process", captures=[f"captures/{value}.npy" for value in (1, 2, 3)]).ends(0)

    run = rig.run("--resume", TWO_PROCESSES, "checkpoint_s=1000")
    assert rig.status(lambda status: status["books"]["used"] == 4)["saved"] == 3
    assert "Another run is using" in rig.run("--resume").ends(2).err
    pids = [pid for (pid,) in rig.pids().values()]
    os.kill(pids[0], signal.SIGSTOP)
    run.kill()
    until(lambda: not any(map(alive, pids)), "the stages to end")
    assert "was killed" in rig.command("status", "out").ends(1).out

    with (rig.out / "captures.jsonl").open("a") as journal:
        journal.write('{"number": 6, "sou')
    rig.open_gate()
    (rig.folder / "captures").rename(rig.folder / "moved")
    rig.run("--resume", "--in-process", captures=["moved"]).ends(0)
    rig.used_exactly([1, *range(3, 11)])
    assert len(rig.lines()) == 10


@pytest.mark.slow
def test_a_full_disk_is_named_and_the_run_can_be_resumed(rig):
    private = ["unshare", "--user", "--map-root-user", "--mount"]
    mount = "mkdir -p out && mount -t tmpfs -o size=144k none out"
    if not shutil.which("unshare") or subprocess.run([*private, "sh", "-c", mount], cwd=rig.folder).returncode:
        pytest.skip("this user cannot mount a small file system")
    rig.save(range(1, 201), points=100)
    script = f'{mount} && "$@"; status=$?; cp -r out kept; exit $status'
    run = rig.run("--in-process", "checkpoint_s=0", prefix=[*private, "sh", "-c", script, "sh"]).ends(2)
    assert "The disk is full" in run.err

    rig.out.rmdir()
    (rig.folder / "kept").rename(rig.out)
    assert 0 < len(rig.lines()) < 200
    assert "Resuming after capture 0." not in rig.run("--in-process", "--resume").ends(0).err
    rig.used_exactly(range(1, 201))
