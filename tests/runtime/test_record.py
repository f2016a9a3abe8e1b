"""The folder, the checkpoint and the flow of a live source, with the hub in this process."""

import errno
import itertools
import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

from rxdsp.config import parse_config
from rxdsp.errors import CaptureError, RxdspError
from rxdsp.formats import readers
from rxdsp.history.reader import HistoryReader
from rxdsp.profile import Profile
from rxdsp.runtime.observe.status import describe, read_status
from rxdsp.runtime.store.checkpoint import Counts, read_baseline, read_run
from rxdsp.text import as_text
from tests.runtime.doubles import GATE, NOISE, LiveSource, ToyAverager, ToyStage, toy_average
from tests.runtime.rig import until

STORED = Path(__file__).with_name("stored")


def edit(name, change):
    return lambda out: (out / name).write_bytes(change((out / name).read_bytes()))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (edit("checkpoint.rxdsp", lambda b: b[:-40] + bytes([b[-40] ^ 1]) + b[-39:]), "checksum"),
        (edit("checkpoint.rxdsp", lambda b: b[:100]), "cut short"),
        (edit("checkpoint.rxdsp", lambda b: b""), "damaged"),
        (edit("checkpoint.rxdsp", lambda b: b[:8] + b"\x03" + b[9:]), "format version 3"),
        (edit("captures.sqlite", lambda b: b"x" * len(b)), "captures.sqlite: it is damaged"),
        (lambda out: [path.unlink() for path in out.glob("captures.*")], "should list 2 captures"),
        (lambda out: (out / "checkpoint.rxdsp").unlink(), "no checkpoint"),
    ],
)
def test_a_damaged_folder_is_refused_and_left_untouched(rig, go, damage, cause):
    rig.save([1, 2])
    go()
    damage(rig.out)
    before = rig.files()
    with pytest.raises(RxdspError, match=cause):
        go(resume=True)
    assert rig.files() == before


def test_results_are_replaced_only_when_asked(rig, go):
    rig.save([1, 2])
    go(resume=True)
    before = rig.files()
    with pytest.raises(RxdspError, match="--resume"):
        go()
    with pytest.raises(RxdspError, match="another link"):
        go("link.spans.0.length_km=60", resume=True)
    assert rig.files() == before

    (rig.out / "notes.txt").write_text("mine")
    (rig.folder / "captures" / "1.npy").unlink()
    go(overwrite=True)
    rig.used_exactly([2])
    assert (rig.out / "notes.txt").exists()


def test_a_bad_config_or_source_leaves_an_empty_folder_empty(rig, go):
    rig.out.mkdir()
    with pytest.raises(RxdspError, match="holds no capture files"):
        go()
    rig.save([1])
    with pytest.raises(RxdspError, match="Cannot use the baseline"):
        go("watch.baseline=missing.rxdsp")
    assert not rig.files()


def failing(monkeypatch, owner, name, error, times):
    """Makes the first calls fail."""
    real, calls = getattr(owner, name), itertools.count()

    def unsteady(*arguments):
        if next(calls) < times:
            raise error
        return real(*arguments)

    monkeypatch.setattr(owner, name, unsteady)


@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.EIO, "Input/output error")], ids=repr)
@pytest.mark.parametrize(
    "step", [(readers, "read_head"), (ToyStage, "process"), (ToyAverager, "add")], ids=lambda s: s[1]
)
def test_a_passing_fault_loses_no_capture(rig, go, monkeypatch, step, error):
    rig.save([1])
    failing(monkeypatch, *step, error, times=2)
    go()
    rig.used_exactly([1])


@pytest.mark.parametrize(
    ("step", "rejected"), [((readers, "read_head"), 3), ((ToyStage, "process"), 3), ((ToyAverager, "add"), 2)]
)
def test_a_capture_that_a_lasting_lack_of_memory_rejected_is_tried_again_on_resuming(
    rig, go, monkeypatch, step, rejected
):
    """The second capture is noise. If the fault comes before that is seen, it is rejected twice."""
    rig.save([1, 2], {2: NOISE})
    with monkeypatch.context() as patch:
        failing(patch, *step, MemoryError(), times=99)
        assert go().captures_used == 0
    assert go(resume=True).power_dbm[0] == toy_average([1])
    go(resume=True)
    assert read_run(rig.out).counts == Counts(used=1, rejected=rejected)


def test_a_reason_that_only_sounds_like_a_passing_fault_is_not_tried_again(rig, go, monkeypatch):
    rig.save([1])
    reason = "The fault may pass, so --resume tries this capture again."
    failing(monkeypatch, ToyStage, "process", CaptureError(reason), times=1)
    go()
    assert go(resume=True).captures_used == 0
    assert [(line["reason"], "retry" in line) for line in rig.lines()] == [(reason, False)]


def test_a_solve_that_fails_is_logged_while_the_run_goes_on_and_is_named_at_its_end(rig, go, monkeypatch):
    def live_solve_failed():
        return [entry for entry in rig.lines("log.jsonl") if entry["event"] == "analysis_failed"]

    failing(monkeypatch, ToyAverager, "analyse", ZeroDivisionError("a slip"), times=99)
    with pytest.raises(RxdspError, match="Solving the profile failed unexpectedly with ZeroDivisionError"):
        go(source=LiveSource([1, lambda: until(live_solve_failed), 2]))
    assert read_run(rig.out).counts == Counts(used=2)


def test_a_slip_in_the_averager_rejects_one_capture_and_the_run_goes_on(rig, go, monkeypatch):
    rig.save([1, 2])
    failing(monkeypatch, ToyAverager, "add", np.linalg.LinAlgError("Singular matrix"), times=1)
    profile = go()
    assert (profile.power_dbm[0], profile.captures_rejected) == (toy_average([2]), 1)


@pytest.mark.parametrize(("in_flight_mb", "most"), [(800, 3), (0.7, 2), (0.1, 1)])
@pytest.mark.slow
def test_a_fast_source_waits_for_room_by_count_and_by_bytes(rig, go, in_flight_mb, most):
    source, seen = LiveSource(range(1, 21), {1: GATE}), []

    def watch():
        try:
            full = rig.status(lambda status: status["books"]["in_flight"] >= most)
            rig.status(lambda status: status["time_unix_s"] > full["time_unix_s"])
            seen.append(source.given)
        finally:
            rig.open_gate()

    threading.Thread(target=watch).start()
    go(f"runtime.in_flight_mb={in_flight_mb}", source=source)
    assert seen == [most]
    rig.used_exactly(range(1, 21))


def test_only_a_live_source_drops_and_each_drop_is_counted(rig, go):
    go("runtime.when_full=drop", source=LiveSource([*range(1, 11), rig.open_gate], {1: GATE}))
    rig.used_exactly([1, 2, 3])
    assert rig.status()["books"] == {"taken": 10, "used": 3, "rejected": 0, "dropped": 7, "in_flight": 0}
    assert [line["dropped"] for line in rig.lines()] == [False] * 3 + [True] * 7

    rig.save(range(1, 11))
    go("runtime.when_full=drop", overwrite=True)
    rig.used_exactly(range(1, 11))


def test_live_captures_that_a_kill_lost_are_counted_as_dropped(rig, go):
    go(source=LiveSource([1, 2]))
    checkpoint = (rig.out / "checkpoint.rxdsp").read_bytes()
    go(source=LiveSource([3, 4]), resume=True)
    (rig.out / "checkpoint.rxdsp").write_bytes(checkpoint)
    go(source=LiveSource([2, 5]), resume=True)
    rig.used_exactly([1, 2, 5])
    assert read_run(rig.out).counts == Counts(used=3, rejected=1, dropped=2)


def test_a_stop_that_cannot_drain_in_time_counts_what_it_gave_up(rig, go):
    stop = threading.Event()
    source = LiveSource(
        [1, 2, lambda: until(lambda: rig.lines() and (rig.folder / "reached").exists()), stop.set], {2: GATE}
    )
    go("runtime.drain_s=0.1", source=source, stop=stop)
    rig.open_gate()
    assert read_run(rig.out).counts == Counts(used=1, dropped=1)


def test_a_source_that_fails_ends_the_run_after_saving(rig, go):
    def fail():
        raise RxdspError("The scope is not one that is known.")

    with pytest.raises(RxdspError, match="scope"):
        go(source=LiveSource([1, 2, fail]))
    rig.used_exactly([1, 2])


def test_a_file_name_cannot_command_the_terminal():
    assert as_text("a\x1b[2J\udcff µ\n") == "a\\x1b[2J\\udcff µ\n"


def test_a_folder_of_format_1_opens_and_resumes(rig, go):
    """The folder was written by release 0.1.0 with toy stages. It is never to be written again."""
    shutil.copytree(STORED / "toy-1", rig.out)
    stored = read_run(rig.out)
    assert stored.counts == Counts(used=2, rejected=1)
    assert parse_config(stored.tables).link.length_km == 50
    np.testing.assert_array_equal(
        read_baseline(rig.out / "baseline.rxdsp").arrays["sums"][:2], [toy_average([1, 3]), 2]
    )
    assert "3 taken = 2 used, 1 rejected" in describe(read_status(rig.out))
    assert Profile.from_dict(json.loads((rig.out / "history" / "000000002.json").read_text())).captures_used == 2

    rig.save(range(1, 5), {2: NOISE})
    go(resume=True)
    rig.used_exactly([1, 3, 4])
    assert read_run(rig.out).counts == Counts(used=3, rejected=1)
    assert len(HistoryReader(rig.out / "history.sqlite").timeline()["profiles"]["id"]) == 3
