"""Incidents through a toy run: the webhook, a kill, the health check, commands and the recording."""

import csv
import json
import os
import sqlite3
import threading
import time
from contextlib import closing

import pytest

from rxdsp.history.reader import HistoryReader
from rxdsp.transport.stream import Health, Reply
from rxdsp.transport.subscriber import Subscriber
from tests.commands import call
from tests.dashboard.support import MARKUP
from tests.runtime.doubles import BENT, DARK, GATE, MENDED, NOISE, POOR, LiveSource, toy_average
from tests.runtime.rig import PATIENCE_S, TOY, fetch, live, scrape, until

FORMULA = '=HYPERLINK("x"); +1'


def story(posts):
    return [(post["kind"], post["state"], post["size_db"]) for post in posts]


def test_each_change_is_posted_once_and_in_order_under_one_id(rig, go, hook):
    rig.save(range(1, 9), {3: BENT, 5: BENT, 7: MENDED})
    go(f"alerts.webhook={hook.url}", f"route.name='{MARKUP}'")
    assert story(hook.taken) == [("loss", "open", 1), ("loss", "open", 2), ("loss", "cleared", 2)]
    assert [post["severity"] for post in hook.taken] == ["minor", "major", "major"]
    assert hook.keys == [f"{hook.taken[0]['id']}-{revision}" for revision in (1, 2, 3)]
    assert hook.taken[0]["link"] == MARKUP and rig.read("profile.json")["incidents"] == []
    assert json.loads(call("incidents", rig.out, "--changes", "--json").stdout) == hook.taken[::-1]
    assert not [path for path, content in rig.files().items() if b"secret-path" in content]


def test_a_webhook_that_hangs_holds_up_no_capture_and_one_that_fails_is_tried_again(rig, go, hook):
    answering = threading.Event()
    hook.answer = lambda body: 200 if answering.wait(PATIENCE_S) and len(hook.offered) > 3 else 503
    with live(go, {2: BENT, 4: MENDED}, f"alerts.webhook={hook.url}") as source:
        source.give(*range(1, 9))
        rig.status(lambda status: status["books"]["used"] == 8 and status["posts_waiting"])
        assert hook.taken == []
        answering.set()
    assert story(hook.taken) == [("loss", "open", 1), ("loss", "cleared", 1)] and len(hook.offered) == 5


def test_a_post_that_is_refused_holds_up_only_its_own_incident_and_waits_for_a_resume(rig, go, hook):
    hook.answer = lambda body: 400 if body["kind"] == "loss" else 200
    rig.save(range(1, 6), {2: BENT, 3: DARK, 4: DARK})
    go(f"alerts.webhook={hook.url}", "alerts.deliver_s=0.5")
    assert "webhook_unsent" in [line["event"] for line in rig.lines("log.jsonl")]
    until(lambda: hook.taken)
    hook.answer = lambda body: 200
    go(f"alerts.webhook={hook.url}", resume=True)
    assert sorted(set(story(hook.taken)), key=str) == [
        ("loss", "open", 1),
        ("signal-lost", "cleared", None),
        ("signal-lost", "open", None),
    ]
    assert hook.taken[0]["kind"] == "signal-lost"


@pytest.mark.slow
def test_a_kill_in_the_middle_of_an_incident_keeps_its_id_and_loses_no_post(rig, hook):
    hook.answer = lambda body: 503
    rig.save(range(1, 8), {2: BENT, 3: BENT, 5: GATE, 6: MENDED})
    run = rig.run("--in-process", f"alerts.webhook={hook.url}")
    (before,) = rig.status(lambda status: [one["size_db"] for one in status["incidents"]] == [2])["incidents"]
    rig.status(lambda status: status["failures"])
    shown = rig.spawn(*TOY, "status", "out", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "2.00 ? 0.02 dB" in shown.ends(1).out and "it answered 503" in shown.out
    run.kill()
    run.wait()
    rig.open_gate()
    hook.answer = lambda body: 200
    rig.run("--in-process", "--resume", f"alerts.webhook={hook.url}").ends(0)
    assert story(hook.taken) == [("loss", "open", 1), ("loss", "open", 2), ("loss", "cleared", 2)]
    assert {post["id"] for post in hook.taken} == {before["id"]}
    rig.used_exactly(range(1, 8))


def test_a_run_that_replaces_another_sends_its_posts_and_closes_its_incidents(rig, go, hook):
    hook.answer = lambda body: 503
    rig.save([1, 2], {2: BENT})
    go(f"alerts.webhook={hook.url}", "alerts.deliver_s=0")
    go(resume=True)
    assert "has no alerts.webhook" in str(rig.lines("log.jsonl"))
    rig.save([2])
    hook.answer = lambda body: 200
    assert go(f"alerts.webhook={hook.url}", overwrite=True).incidents == []
    assert {(post["revision"], post["cleared_by"]) for post in hook.taken} == {(1, None), (2, "overwrite")}


def test_a_change_that_reached_only_the_checkpoint_is_posted_by_the_resumed_run(rig, go, hook):
    rig.save([1])
    go(f"alerts.webhook={hook.url}")
    history = (rig.out / "history.sqlite").read_bytes()
    rig.save([2], {2: BENT})
    (opened,) = go(resume=True).incidents
    (rig.out / "history.sqlite").write_bytes(history)
    assert go(f"alerts.webhook={hook.url}", resume=True).incidents == hook.taken == [opened]


@pytest.mark.parametrize(
    ("faults", "told"), [({2: DARK, 4: DARK}, 0), ({2: NOISE, 3: NOISE}, 0), ({2: DARK, 3: DARK}, 2)]
)
def test_only_captures_in_a_row_with_no_signal_are_a_lost_signal(rig, go, hook, faults, told):
    rig.save(range(1, 6), faults)
    go(f"alerts.webhook={hook.url}")
    assert story(hook.taken) == [("signal-lost", "open", None), ("signal-lost", "cleared", None)][:told]


def test_poor_light_is_a_degraded_signal_until_the_light_goes(rig, go, hook):
    rig.save(range(1, 7), {2: POOR, 3: POOR, 4: DARK, 5: DARK})
    go(f"alerts.webhook={hook.url}")
    assert [(post["kind"], post["state"], post["severity"]) for post in hook.taken] == [
        ("signal-degraded", "open", "major"),
        ("signal-degraded", "cleared", "major"),
        ("signal-lost", "open", "critical"),
        ("signal-lost", "cleared", "critical"),
    ]
    assert "cut" not in hook.taken[0]["text"] and "SNR is only 1 dB" in hook.taken[0]["text"]


def test_a_live_run_is_dated_by_this_computer_and_keeps_the_scopes_time_beside_that(rig, go):
    source, began_s = LiveSource([1, 2], {2: BENT}), time.time()
    source.time_unix_s = 1e9
    (incident,) = go(f"record.folder='{rig.folder / 'raw'}'", source=source).incidents
    assert incident["time_created"] / 1e9 >= began_s
    assert [(line["time_unix_s"] >= began_s, line["source_time_unix_s"]) for line in rig.lines()] == [(True, 1e9)] * 2
    recorded = json.loads(next((rig.folder / "raw").glob("*-meta")).read_text())
    assert recorded["global"]["rxdsp:settings"] == {"source_time_unix_s": 1e9}


def test_health_metrics_and_the_profile_say_that_the_signal_is_lost(rig, go):
    with live(go, {2: DARK, 3: DARK}, "runtime.metrics_port=0") as source:
        source.give(1)
        url = rig.status(lambda status: status["books"]["used"])["addresses"]["metrics"]
        until(lambda: ("rxdsp_snr_db", "X") in scrape(url))
        assert fetch(f"{url}/health")[0] == 200
        source.give(2, 3)
        seen = until(lambda: (seen := scrape(url))["rxdsp_signal_lost",] and seen)
        assert (seen["rxdsp_healthy",], seen["rxdsp_incidents_open", "signal-lost", "critical"]) == (0, 1)
        assert ("rxdsp_snr_db", "X") not in seen
        code, body = fetch(f"{url}/health")
        assert code == 503 and "signal is lost" in body
        rig.status(lambda status: status["incidents"])
        assert call("status", rig.out).returncode == 1
        until(lambda: "before the outage" in str((rig.read("profile.json") or {}).get("warnings")))
        source.give(4)
        until(lambda: fetch(f"{url}/health")[0] == 200)
    assert rig.read("profile.json")["warnings"] == []


def test_a_silent_source_is_an_incident_until_a_capture_comes(rig, go, hook):
    with live(go, {}, f"alerts.webhook={hook.url}", "alerts.silent_s=1") as source:
        until(lambda: hook.taken)
        source.give(1)
    assert story(hook.taken[:2]) == [("source-down", "open", None), ("source-down", "cleared", None)]


def command(address, name, **arguments):
    with Subscriber(address, ("health", "reply")) as run:
        until(lambda: isinstance(run.receive(1), Health))
        sent = run.send(name, **arguments)
        return until(lambda: isinstance(reply := run.receive(1), Reply) and reply.id == sent and reply)


def test_an_incident_is_acknowledged_and_then_closed_by_a_baseline_on_the_record(rig, go, hook, tmp_path):
    with live(go, {2: BENT}, f"alerts.webhook={hook.url}") as source:
        source.give(1, 2)
        status = rig.status(lambda status: status["incidents"])
        assert "No incident" in call("incidents", rig.out, "--acknowledge", "other").stderr
        done = call("incidents", rig.out, "--acknowledge", status["incidents"][0]["id"], "--comment", FORMULA)
        assert done.returncode == 0 and FORMULA in done.stdout, done
        assert command(status["addresses"]["publish"], "set-baseline").error is None
    assert [(post["acknowledged"], post["comment"], post["cleared_by"]) for post in hook.taken] == [
        (False, "", None),
        (True, FORMULA, None),
        (True, FORMULA, "baseline"),
    ]
    assert HistoryReader(rig.out / "history.sqlite").timeline()["baselines"]["captures_used"] == [2]
    call("incidents", rig.out, "--csv", table := tmp_path / "incidents.csv")
    (row,) = csv.DictReader(table.read_text("utf-8-sig").splitlines())
    assert row["comment"] == """'=HYPERLINK("x");' +1"""
    assert "--resume" in call("incidents", rig.out, "--acknowledge", row["id"]).stderr


def test_a_comment_reaches_an_incident_that_has_cleared_and_replaces_no_other(rig, go, hook):
    with live(go, {2: BENT, 3: MENDED}, f"alerts.webhook={hook.url}") as source:
        source.give(1, 2)
        (incident,) = rig.status(lambda status: status["incidents"])["incidents"]
        call("incidents", rig.out, "--acknowledge", incident["id"], "--comment", "Crew called")
        source.give(3)
        rig.status(lambda status: not status["incidents"])
        assert call("incidents", rig.out, "--acknowledge", incident["id"], "--comment", "A digger").returncode == 0
    cleared, last = hook.taken[-2:]
    assert last == cleared | {"revision": 4, "comment": "Crew called\nA digger"} and last["state"] == "cleared"
    doors = [line["door"] for line in rig.lines("log.jsonl") if line["event"] == "command"]
    assert doors == ["the command line, with the owner's key"] * 2


def test_a_command_without_the_owners_key_changes_nothing_and_is_logged(rig, go):
    with live(go, {2: BENT}) as source:
        source.give(1, 2)
        address = rig.status(lambda status: status["incidents"])["addresses"]["publish"]
        (rig.out / "commands.key").unlink()
        assert "Only the run's owner" in command(address, "set-baseline").error
    assert len(rig.read("profile.json")["incidents"]) == 1 and not (rig.out / "baseline.rxdsp").exists()
    assert [line["door"] for line in rig.lines("log.jsonl") if "door" in line] == ["the stream, with no key"]


def test_a_baseline_closes_only_the_incidents_that_were_listed(rig, go):
    with live(go, {2: BENT}) as source:
        source.give(1, 2)
        status = rig.status(lambda status: status["incidents"])
        address, (incident,) = status["addresses"]["publish"], status["incidents"]
        assert incident["text"] in command(address, "set-baseline", incidents=[]).error
        assert not (rig.out / "baseline.rxdsp").exists()
        assert command(address, "set-baseline", incidents=[incident["id"]]).error is None
    assert rig.read("profile.json")["incidents"] == []


def test_every_baseline_is_kept_and_can_be_chosen_again(rig, go):
    with live(go, {}) as source:
        names = []
        for used in (1, 2):
            source.give(used)
            address = rig.status(lambda status, used=used: status["books"]["used"] == used)["addresses"]["publish"]
            command(address, "set-baseline")
            names += set(call("baselines", rig.out).stdout.split()) - set(names)
        assert "has no baseline" in call("baselines", rig.out, "--use", "../checkpoint").stderr
        assert call("baselines", rig.out, "--use", names[0]).returncode == 0
    assert len(names) == 2 and rig.read("profile.json")["baseline_dbm"] == [toy_average([1])]
    assert (rig.out / "baseline.rxdsp").read_bytes() == (rig.out / "baselines" / f"{names[0]}.rxdsp").read_bytes()
    go(overwrite=True, source=LiveSource([3]))
    assert set(call("baselines", rig.out).stdout.split()) == set(names)


def test_a_history_that_another_program_locks_costs_no_capture_and_no_post(rig, go, hook):
    with live(go, {2: BENT}, f"alerts.webhook={hook.url}") as source:
        source.give(1)
        rig.status(lambda status: status["books"]["used"])
        with closing(sqlite3.connect(rig.out / "history.sqlite", PATIENCE_S)) as other:
            other.execute("BEGIN EXCLUSIVE")
            source.give(2, 3)
            rig.status(lambda status: status["books"]["used"] == 3 and status["incidents"])
    assert story(hook.taken) == [("loss", "open", 1)]


def test_a_recording_keeps_to_its_limit_and_keeps_the_captures_around_an_incident(rig, go, tmp_path):
    (raw := tmp_path / "raw").mkdir()
    (raw / "mine.sigmf-data").write_bytes(b"of the user")
    limit = f"record={{folder='{raw}', max_gb=0.0033, keep_captures=2}}"
    go(limit, source=LiveSource(range(1, 61), {10: BENT}))
    kept = sorted(int(path.stem.rpartition("-")[2]) for path in raw.glob("*.sigmf-meta"))
    assert kept == [8, 9, 10, 11, 12, *range(46, 61)]
    go(limit, source=LiveSource(range(61, 91)), resume=True)
    kept = sorted(int(path.stem.rpartition("-")[2]) for path in raw.glob("*.sigmf-meta"))
    assert kept == [8, 9, 10, 11, 12, *range(76, 91)] and (raw / "mine.sigmf-data").exists()
