"""The process that holds the average dies, freezes and hangs, and the run's result is that of an undisturbed one."""

import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from rxdsp.config import parse_config
from rxdsp.config.runtime import SCOPE_CHAIN
from rxdsp.errors import ConfigError, RxdspError
from rxdsp.profile import Profile
from rxdsp.runtime.hub import average, supervisor
from rxdsp.runtime.run import run
from rxdsp.runtime.store.checkpoint import Counts, read_baseline, read_run
from rxdsp.transport import wire
from rxdsp.transport.profiles import DrawnProfile
from rxdsp.transport.stream import Health, Reply
from rxdsp.transport.subscriber import Subscriber
from tests.runtime.doubles import GATE, KILLS_THE_AVERAGE, RESTARTING, UNAVERAGEABLE, LiveSource, toy_average
from tests.runtime.rig import PATIENCE_S, ROOT, TABLES, TOY, alive, scrape, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it kills and freezes processes")
ONE_GROUP = f"runtime.groups={[list(SCOPE_CHAIN)]}"


@pytest.fixture
def start(rig, monkeypatch):
    """Starts a hub in a thread of this process, around real processes. Returns the future of its last profile."""
    monkeypatch.setattr(supervisor, "CHILD_COMMAND", [*TOY, "child"])
    stop = threading.Event()

    def start(source, *overrides, **options):
        config = parse_config(TABLES, rig.folder, [ONE_GROUP, *overrides])
        return threads.submit(run, config, [], rig.out, source=source, stop=stop, **options)

    with ThreadPoolExecutor(1) as threads:
        yield start
        stop.set()
        rig.open_gate()
        for child in psutil.Process().children():
            if child.cmdline()[-1:] == ["average"]:  # A failed test may have left it held.
                child.kill()


def logged(rig, event):
    return [entry for entry in rig.lines("log.jsonl") if entry["event"] == event]


def average_in(status):
    assert status["stages"][-1]["name"] == "average"
    return status["stages"][-1]


def test_a_killed_average_is_rebuilt_from_what_the_hub_kept(rig, start):
    source = LiveSource.fed()
    last = start(source, "runtime.checkpoint_s=1000")
    source.give(1, RESTARTING, 3)
    (pid,) = average_in(rig.status(lambda status: status["books"]["used"] == 3))["pids"]
    assert read_run(rig.out).counts == Counts()
    os.kill(pid, signal.SIGKILL)
    status = rig.status(lambda status: average_in(status)["restarts"] and average_in(status)["ready"])
    assert average_in(status)["pids"] != [pid]
    source.give(4, None)
    assert last.result(PATIENCE_S).captures_used == 4
    rig.used_exactly([1, RESTARTING, 3, 4])
    assert [entry["capture"] for entry in logged(rig, "average_restarted")] == [2]


@pytest.mark.slow
@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_no_moment_is_a_bad_one_for_the_average_to_fail(rig, start, fault):
    """Each step is struck after it has changed the average, and before it has answered."""
    source, victims = LiveSource.fed({2: UNAVERAGEABLE}), []

    def strike(step, cause, then=None):
        rig.hold(step)
        cause()
        victims.append(rig.held_pid())
        if then:
            strike(then, lambda: os.kill(victims[-1], fault))
        else:
            os.kill(victims[-1], fault)

    def command(name, step):
        until(lambda: isinstance(stream.receive(1), Health))
        strike(step, lambda: stream.send(name))
        assert until(lambda: isinstance(reply := stream.receive(1), Reply) and reply).error is None

    rig.hold("open")
    last = start(source, "runtime.checkpoint_s=1000", "runtime.silence_s=0.5")
    victims.append(rig.held_pid())
    assert not rig.out.exists()
    os.kill(victims[-1], fault)
    source.give(1, 2, RESTARTING)
    status = rig.status(lambda status: status["books"]["used"] == 2)
    strike("add", lambda: source.give(2 * RESTARTING), then="add")  # And the next, as it is given the first again.
    rig.status(lambda status: status["books"]["used"] == 3)
    with Subscriber(status["addresses"]["publish"]) as stream:
        until(lambda: stream.receive(1))
        command("set-baseline", "set_baseline" if fault == signal.SIGKILL else "as_baseline")
        command("restart-average", "restart_average")
    source.give(5, 6)
    strike("state", lambda: source.give(None), then="last solve")
    profile = last.result(PATIENCE_S)

    before = toy_average([1, RESTARTING, 2 * RESTARTING])
    assert (profile.power_dbm[0], profile.baseline_dbm[0]) == (toy_average([5, 6]), before)
    assert read_baseline(rig.out / "baseline.rxdsp").arrays["sums"][0] == before
    assert [(line["number"], line["accepted"]) for line in rig.lines()] == [(n, n != 2) for n in range(1, 7)]
    assert read_run(rig.out).counts == Counts(used=5, rejected=1)
    assert [entry["capture"] for entry in logged(rig, "average_restarted")] == [3, 4]
    assert average_in(rig.status())["restarts"] >= 7
    assert not any(map(alive, victims))


@pytest.mark.slow
def test_the_hub_keeps_few_captures_however_rare_the_checkpoints(rig, start, monkeypatch):
    monkeypatch.setattr(average, "MOST_CHANGE_BYTES", 400_000)  # Two toy captures and a half.
    source = LiveSource.fed()
    last = start(source, "runtime.checkpoint_s=1000")
    source.give(*range(1, 9))
    status = rig.status(lambda status: status["books"]["used"] == 8)
    (rig.folder / "added").write_text("")
    os.kill(*average_in(status)["pids"], signal.SIGKILL)
    source.give(None)
    last.result(PATIENCE_S)
    assert (rig.folder / "added").read_text().split() == ["7", "8"]
    assert status["saved"] == 0
    rig.used_exactly(range(1, 9))


@pytest.mark.slow
def test_captures_that_kill_the_average_are_set_aside_until_three_in_a_row_end_the_run(rig, start):
    source = LiveSource([1, 2, 3, 4, 5, 6, 7], dict.fromkeys([2, 4, 5, 6], KILLS_THE_AVERAGE))
    with pytest.raises(RxdspError, match=r"average stage failed on 3 captures in a row.*signal 9.*--resume"):
        start(source, "runtime.max_attempts=1", "runtime.checkpoint_s=0").result(PATIENCE_S)
    assert [line["accepted"] for line in rig.lines()] == [True, False, True, False, False]
    assert "in each of which the average stage failed on it" in rig.lines()[1]["reason"]
    assert rig.lines()[1]["retry"]
    assert read_run(rig.out).state.arrays["sums"][0] == toy_average([1, 3])
    assert rig.status()["state"] == "failed"


@pytest.mark.slow
def test_a_state_that_kills_the_solver_stops_the_live_profiles_and_then_the_run_with_every_capture_saved(
    rig, start, monkeypatch
):
    monkeypatch.setattr(average, "SPARE_ATTEMPTS", 0)
    (rig.folder / "unsolvable").touch()
    source = LiveSource.fed()
    last = start(source, "runtime.max_attempts=2")
    source.give(1)
    assert "goes on averaging and watching" in until(lambda: logged(rig, "analysis_failed"))[0]["message"]
    source.give(RESTARTING, None)
    with pytest.raises(RxdspError, match=r"average stage failed 2 times in a row.*free memory.*--resume"):
        last.result(PATIENCE_S)
    assert len(logged(rig, "restarting")) == 4
    assert len(logged(rig, "average_restarted")) == 1
    assert read_run(rig.out).counts == Counts(used=2)


@pytest.mark.slow
def test_a_hung_average_is_told_from_one_that_computes_for_long(rig, start):
    """The last solve keeps the interpreter lock, for longer than both silence_s and stage_timeout_s."""
    rig.hold("add", "deadlock")
    (rig.folder / "long solve").touch()
    start(LiveSource([1]), "runtime.silence_s=0.5", "runtime.stage_timeout_s=2.5").result(PATIENCE_S)
    assert [e["cause"] for e in logged(rig, "restarting") if e["stage"] == "average"] == ["did no work for 2 s"]
    rig.used_exactly([1])


def test_a_config_that_the_average_refuses_changes_no_file_and_leaves_no_process(rig, start):
    start(LiveSource([1])).result(PATIENCE_S)
    before, children = rig.files(), psutil.Process().children()
    with pytest.raises(ConfigError, match="another link"):
        start(LiveSource([2]), "link.spans.0.length_km=60", resume=True).result(PATIENCE_S)
    assert rig.files() == before
    assert psutil.Process().children() == children


def test_the_stages_run_with_the_config_that_the_average_asks_for(rig, start):
    (rig.folder / "needs memory").touch()
    start(LiveSource([1]), "ppe.memory_gb=1").result(PATIENCE_S)
    assert rig.lines()[0]["memory_gb"] == 2


@pytest.mark.slow
def test_the_average_is_shown_with_its_pid_and_ends_with_a_killed_hub_even_when_frozen(rig):
    rig.save([1, 2], {2: GATE})
    hub = rig.run(ONE_GROUP, "metrics_port=0")
    status = rig.status(lambda status: status["books"]["used"] == 1)
    (pid,) = average_in(status)["pids"]
    assert psutil.Process(pid).cmdline()[-1] == "average"
    assert scrape(status["addresses"]["metrics"])["rxdsp_stage_process_info", str(pid), "average"] == 1
    row = next(line.split() for line in rig.command("status", "out").ends(0).out.splitlines() if "average" in line)
    assert (row[0], row[-1]) == ("average", str(pid))
    assert not any(str(rig.out) in file.path for file in psutil.Process(pid).open_files())
    os.kill(pid, signal.SIGSTOP)
    hub.kill()
    until(lambda: not alive(pid), "the average to end")


@pytest.mark.slow
def test_the_hub_of_a_real_run_loads_none_of_the_maths(rig):
    """The one capture cannot be read, so no stage is needed. The real average checks the link, solves and draws."""
    symbols = np.exp(0.5j * np.pi * (np.random.default_rng(1).integers(4, size=(2, 4096)) + 0.5))
    np.save(rig.folder / "pattern.npy", symbols)
    (rig.folder / "captures" / "1.npy").write_bytes(b"\x93NUMPY cut short")
    script = f"""
import sys
from pathlib import Path
from rxdsp.config import load_config
from rxdsp.runtime.run import run
config = load_config(Path("link.toml"), [{ONE_GROUP!r}, "runtime.remote=['ppe']", "runtime.listen=tcp://127.0.0.1:0"])
print(run(config, [Path("captures")], Path("out")).summary())
print(sorted({{"scipy", "numba", "matplotlib", "rxdsp.monitor", "rxdsp.ppe", "rxdsp.dsp"}} & sys.modules.keys()))
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    assert rig.spawn(sys.executable, "-c", script, env=environment).ends(0).out.endswith("[]\n")
    assert (rig.out / "profile.png").read_bytes().startswith(b"\x89PNG")


def test_a_profile_reaches_the_hub_with_its_unknown_values_and_dtypes():
    sent = Profile(sigma_db=np.array([np.nan, np.inf], np.float32), events=[{"z_km": np.inf}], captures_used=3)
    for png in (b"png", None):
        drawn = DrawnProfile.from_packet(
            wire.decode(wire.encode("profile", DrawnProfile(sent, png).to_packet())).packet
        )
        np.testing.assert_array_equal(drawn.profile.sigma_db, sent.sigma_db, strict=True)
        assert (drawn.png, drawn.profile.events, drawn.profile.to_dict()) == (png, sent.events, sent.to_dict())
