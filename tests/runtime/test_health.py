"""Whatever part of a run has stopped working shows at /health, until it works again."""

import errno
import shutil

import pytest

from rxdsp.formats import recording
from tests.runtime.doubles import BENT, UNWATCHABLE, ToyAverager
from tests.runtime.rig import fetch, live, until


def health_says(rig, words):
    """Wait for 503 with these words, or for 200 if there are none."""
    url = rig.status()["addresses"]["metrics"] + "/health"
    until(lambda: (answer := fetch(url))[0] == (503 if words else 200) and words in answer[1], words or "health")


def test_a_watch_that_fails(rig, go):
    with live(go, {2: UNWATCHABLE}, "runtime.metrics_port=0") as source:
        source.give(1, 2)
        health_says(rig, "The watch for change failed")
        source.give(3)
        health_says(rig, "")


def test_a_profile_that_cannot_be_solved(rig, go, monkeypatch):
    with live(go, {}, "runtime.metrics_port=0") as source:
        with monkeypatch.context() as patch:
            patch.setattr(ToyAverager, "analyse", lambda *_: 1 / 0)
            source.give(1)
            health_says(rig, "The profile could not be updated")
        source.give(2)
        health_says(rig, "")


def test_a_webhook_that_refuses(rig, go, hook):
    hook.answer = lambda body: 500
    with live(go, {1: BENT}, "runtime.metrics_port=0", f"alerts.webhook={hook.url}") as source:
        source.give(1)
        health_says(rig, "it answered 500")
        hook.answer = lambda body: 200
        health_says(rig, "")


def no_space(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    "full",
    [
        (shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(1e12, 1e12, 9e8)),
        (recording, "write_atomically", no_space),
    ],
    ids=["nearly full", "full"],
)
def test_a_recording_with_no_room_stops_and_deletes_nothing_while_monitoring_goes_on(rig, go, monkeypatch, full):
    raw = rig.folder / "raw"
    with live(go, {2: BENT}, "runtime.metrics_port=0", f"record.folder='{raw}'") as source:
        source.give(1)
        rig.status(lambda status: status["books"]["used"])
        with monkeypatch.context() as patch:
            patch.setattr(*full)
            source.give(2, 3)
            rig.status(lambda status: status["books"]["used"] == 3 and status["incidents"])
            health_says(rig, "Captures are not being recorded")
        source.give(4)
        health_says(rig, "")
    assert sorted(path.stem[-1] for path in raw.glob("*.sigmf-*")) == ["1", "1", "4", "4"]
    events = [line["event"] for line in rig.lines("log.jsonl") if line["event"].startswith("recording")]
    assert events == ["recording_stopped", "recording_resumed"]
