"""Each capture counts once, by its content, in files of a bounded size."""

import os
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from rxdsp.errors import ConfigError
from rxdsp.formats.captures import Group
from rxdsp.runtime.store import capture_index
from rxdsp.runtime.store.checkpoint import Counts, read_run
from tests.runtime.doubles import DARK, NOISE, LiveSource, toy_average, toy_capture


def test_copies_of_a_capture_are_used_once_and_named_once_as_repeats(rig, go):
    rig.save([1, 5])
    for name in "234":
        shutil.copy(rig.folder / "captures/1.npy", rig.folder / f"captures/{name}.npy")
    go()
    shutil.copy(rig.folder / "captures/5.npy", rig.folder / "captures/6.npy")
    go(resume=True)
    go(resume=True)
    rig.used_exactly([1, 5])
    firsts = [line["reason"].partition(",")[0] for line in rig.lines() if not line["accepted"]]
    assert firsts == ["It is a repeat of capture 1"] * 3 + ["It is a repeat of capture 5"]


def test_captures_that_differ_only_in_the_middle_are_both_used(rig, go):
    samples = toy_capture(1)
    for name in (1, 2):
        samples[2, 10_000] = name
        np.save(rig.folder / f"captures/{name}.npy", samples)
    assert go().captures_used == 2


def test_a_scope_that_gives_the_same_dark_capture_again_and_again_shows_a_lost_signal(rig, go):
    assert [one["kind"] for one in go(source=LiveSource([1, 2, 2], {2: DARK})).incidents] == ["signal-lost"]


def test_a_resume_takes_files_that_were_rewritten_under_their_names_even_with_their_old_times(rig, go):
    rig.save([1, 2])
    (rig.folder / "captures/3.npy").write_bytes(b"half a file")
    go()
    for name, value in ((2, 20), (3, 30)):
        before = (path := rig.folder / f"captures/{name}.npy").stat()
        np.save(path, toy_capture(value))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    go(resume=True)
    rig.used_exactly([1, 2, 20, 30])


def test_a_resume_reads_no_file_that_is_unchanged_and_knows_one_that_has_moved(rig, go, monkeypatch):
    rig.save([1, 2, 3], {2: NOISE})
    go()
    (rig.folder / "captures/3.npy").rename(rig.folder / "captures/moved.npy")
    read, load = [], Group._load
    monkeypatch.setattr(Group, "_load", lambda group, *rest: read.append(1) or load(group, *rest))
    go(resume=True)
    go(resume=True)
    assert len(read) == 1 and read_run(rig.out).counts == Counts(used=2, rejected=1)


@pytest.mark.parametrize(
    "change",
    ["receiver.skew_ps=[0, 1, 0, 0]", "receiver.phase_window_symbols=64", "capture.dispersion_removed_ps_nm=9"],
)
def test_a_resume_refuses_captures_that_would_be_processed_otherwise(rig, go, change):
    rig.save([1])
    go()
    before = rig.files()
    with pytest.raises(ConfigError, match=f"differs in {change.partition('=')[0]}, which was not set"):
        go(change, resume=True)
    assert rig.files() == before
    go(change, overwrite=True)
    assert go(change, resume=True).captures_used == 1


def test_the_journal_keeps_to_its_limit_and_a_resume_still_knows_every_file(rig, go):
    small = "runtime.journal_mb=0.002", "runtime.checkpoint_s=0"
    rig.save(range(1, 41))
    go(*small)
    rig.save([41])
    assert go(*small, resume=True).power_dbm[0] == toy_average(range(1, 42))
    numbers = [line["number"] for name in ("captures.jsonl.1", "captures.jsonl") for line in rig.lines(name)]
    assert numbers == list(range(numbers[0], 42))
    assert sum(path.stat().st_size for path in rig.out.glob("captures.jsonl*")) < 3000


def test_an_index_that_is_lost_is_made_again_from_the_journal(rig, go):
    rig.save([1, 2])
    go()
    (rig.out / "captures.sqlite").unlink()
    rig.save([3])
    go(resume=True)
    rig.used_exactly([1, 2, 3])


def test_a_live_run_remembers_a_bounded_number_of_captures(rig, go, monkeypatch):
    monkeypatch.setattr(capture_index, "MOST_LIVE_CAPTURES", 5)
    go(source=LiveSource(range(1, 21)))
    with closing(sqlite3.connect(rig.out / "captures.sqlite")) as index:
        assert index.execute("SELECT min(number), count(*) FROM captures").fetchone() == (16, 5)
