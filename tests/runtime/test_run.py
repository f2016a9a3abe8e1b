"""`rxdsp run` as a person meets it: its files, its words and its exit status."""

import os
import signal

import pytest

from rxdsp.config.runtime import SCOPE_CHAIN
from rxdsp.transport.stream import Reply
from rxdsp.transport.subscriber import Subscriber
from tests.runtime.doubles import BUG, GATE, NOISE, UNAVERAGEABLE, toy_average
from tests.runtime.rig import TWO_PROCESSES, alive, fetch, until

posix = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")


def test_the_help_is_shown_and_a_missing_option_is_named(rig):
    """Both depend on typer and click agreeing, which some of their releases do not."""
    assert "--in-process" in rig.command("run", "--help").ends(0).out
    assert "Missing option '--out'" in rig.command("run", "link.toml").ends(2).err


def test_one_process_per_stage_and_bad_captures_change_nothing(rig):
    rig.save(range(1, 13), {2: GATE, 3: NOISE, 5: BUG, 7: UNAVERAGEABLE})
    (rig.folder / "captures" / "9.npy").write_bytes(b"\x93NUMPY cut short")
    run = rig.run()
    rig.at_gate()
    pids = rig.pids()
    assert tuple(pids) == (*SCOPE_CHAIN, "average")
    assert len({pid for (pid,) in pids.values()}) == 8
    assert until(lambda: rig.read("profile.json"))["captures_used"] == 1
    rig.open_gate()
    run.ends(0)

    rig.used_exactly([1, 2, 4, 6, 8, 10, 11, 12])
    assert rig.read("profile.json")["captures_rejected"] == 4
    reasons = {line["number"]: line["reason"] for line in rig.lines() if not line["accepted"]}
    assert "phase stage failed unexpectedly with ZeroDivisionError" in reasons[5]
    assert all(reason in run.err for reason in reasons.values())
    assert "Used 8." in run.out
    assert all((rig.out / name).exists() for name in ("profile.csv", "profile.png", "history.sqlite"))
    assert not (rig.out / "history").exists()
    assert [e["stage"] for e in rig.lines("log.jsonl") if e.get("capture") == 4 and "stage" in e] == list(SCOPE_CHAIN)
    assert not any(alive(pid) for (pid,) in pids.values())


@pytest.mark.slow
def test_nothing_used_ends_on_the_reasons_and_may_be_repeated(rig):
    rig.save(range(1, 7), dict.fromkeys(range(1, 7), NOISE))
    run = rig.run("--in-process").ends(1)
    assert run.err.endswith("6 x It does not lock [bold]: is signal.baud_gbd right?\n")
    assert rig.read("profile.json")["captures_rejected"] == 6

    rig.save(range(1, 7))
    assert "Replacing the earlier run" in rig.run("--in-process").ends(0).err
    rig.used_exactly(range(1, 7))


@pytest.mark.slow
def test_replicas_that_overtake_each_other_give_the_same_result(rig):
    rig.save(range(1, 21), {1: GATE})
    run = rig.run(TWO_PROCESSES, "runtime.replicas.phase=2")
    status = rig.status(lambda status: status["stages"][1]["done"] >= 3)
    assert status["books"]["used"] == 0
    assert status["books"]["in_flight"] <= 5
    rig.open_gate()
    run.ends(0)
    rig.used_exactly(range(1, 21))


@pytest.mark.slow
def test_a_stage_that_cannot_start_ends_the_run_with_the_cause(rig):
    rig.save([1])
    (rig.folder / "broken").touch()
    assert "no such kernel" in rig.run(TWO_PROCESSES).ends(2).err
    assert "no such kernel" in rig.command("status", "out").ends(1).out


@posix
@pytest.mark.slow
def test_ctrl_c_leaves_the_result_so_far_and_no_process(rig):
    rig.save(range(1, 11), {4: GATE})
    run = rig.run(TWO_PROCESSES)
    pids = rig.pids()
    rig.status(lambda status: status["books"]["used"] == 3)
    os.killpg(run.pid, signal.SIGINT)
    assert "--resume" in run.ends(0).err
    rig.used_exactly([1, 2, 3])
    assert not any(alive(pid) for (pid,) in pids.values())

    rig.open_gate()
    rig.run("--in-process", "--resume").ends(0)
    rig.used_exactly(range(1, 11))


@pytest.mark.slow
@posix
def test_sigterm_finishes_what_is_in_flight(rig):
    rig.save(range(1, 31), {2: GATE})
    run = rig.run(TWO_PROCESSES)
    rig.at_gate()
    run.terminate()
    taken = rig.status(lambda status: status["state"] == "draining")["books"]["taken"]
    rig.open_gate()
    run.ends(0)
    assert 2 <= taken <= len(rig.lines()) < 30
    rig.used_exactly(range(1, len(rig.lines()) + 1))
    assert rig.status()["saved"] == len(rig.lines())


@pytest.mark.slow
def test_a_running_hub_can_be_watched_and_commanded(rig):
    rig.save([1, 2, 1000, 1001, 1002], {2: NOISE, 1001: GATE})
    run = rig.run("--in-process", "metrics_port=0", "dashboard.port=0")
    addresses = rig.status(lambda status: status["books"]["used"] == 2)["addresses"]
    assert fetch(addresses["metrics"] + "/health")[0] == 200
    assert 'rxdsp_captures_total{fate="rejected"} 1.0' in fetch(addresses["metrics"] + "/metrics")[1]
    until(lambda: '"captures_used":2' in fetch(addresses["dashboard"].rstrip("/") + "/api/profile")[1].replace(" ", ""))
    assert "running" in rig.command("status", "out").ends(0).out

    with Subscriber(addresses["publish"]) as stream:
        until(lambda: getattr(stream.receive(1), "topic", None) == "health")
        for command in ("set-baseline", "restart-average"):
            stream.send(command)
            assert until(lambda: isinstance(reply := stream.receive(1), Reply) and reply).error is None
    rig.open_gate()
    assert "It restarted." in run.ends(0).err
    assert rig.read("profile.json")["power_dbm"] == [toy_average([1001, 1002])]

    (rig.out / "baseline.rxdsp").rename(rig.folder / "kept.rxdsp")
    rig.run("--in-process", "--overwrite", "watch.baseline=kept.rxdsp").ends(0)
    assert rig.read("profile.json")["baseline_dbm"] == [toy_average([1, 1000])]


@pytest.mark.slow
def test_health_names_the_stage_that_is_missing(rig):
    rig.save([1])
    rig.run(TWO_PROCESSES, "remote=['resample', 'ppe']", "listen=tcp://127.0.0.1:0", "metrics_port=0")
    code, body = fetch(rig.status()["addresses"]["metrics"] + "/health")
    assert code == 503
    assert "phase+reload+ppe" in body
