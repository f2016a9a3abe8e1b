"""Incidents through a toy run: the webhook, a kill, the health check, commands and the recording."""

import csv
import json
import os
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from rxdsp.history.reader import HistoryReader
from rxdsp.runtime.observe import webhook as posting
from rxdsp.transport.stream import Health, Reply
from rxdsp.transport.subscriber import Subscriber
from tests.commands import call
from tests.dashboard.support import MARKUP
from tests.runtime.doubles import BENT, DARK, GATE, MENDED, NOISE, LiveSource
from tests.runtime.rig import PATIENCE_S, TOY, fetch, scrape, until
from tests.runtime.webhook import webhook

FORMULA = '=HYPERLINK("x"); +1'


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setattr(posting, "FIRST_PAUSE_S", 0.01)
    with webhook() as hook:
        yield hook


def story(posts):
    return [(post["kind"], post["state"], post["size_db"]) for post in posts]


@contextmanager
def live(go, faults, *overrides):
    source = LiveSource.fed(faults)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(go, *overrides, source=source)
        try:
            yield source
        finally:
            source.give(None)
        running.result()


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
    shown = rig.spawn(*TOY, "status", "out", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "2.00 ? 0.02 dB" in shown.ends(0).out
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


def command(address, name):
    with Subscriber(address, ("health", "reply")) as run:
        until(lambda: isinstance(run.receive(1), Health))
        sent = run.send(name)
        return until(lambda: isinstance(reply := run.receive(1), Reply) and reply.id == sent and reply)


def test_an_incident_is_acknowledged_and_then_closed_by_a_baseline_on_the_record(rig, go, hook, tmp_path):
    with live(go, {2: BENT}, f"alerts.webhook={hook.url}") as source:
        source.give(1, 2)
        status = rig.status(lambda status: status["incidents"])
        assert "No open incident" in call("incidents", rig.out, "--acknowledge", "other").stderr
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
