"""Files that another program holds open, under a simulation of Windows' rule, and what reaches the disk."""

import errno
import json
import os
import stat
import sys
import threading
import types
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

import rxdsp
from rxdsp import files
from rxdsp.config import parse_config
from rxdsp.dashboard.feeds import FolderFeed
from rxdsp.errors import RxdspError
from rxdsp.packet import Packet
from rxdsp.profile import Profile
from rxdsp.runtime.average import LocalAverage
from rxdsp.runtime.observe import logs
from rxdsp.runtime.observe.status import new_status, read_status
from rxdsp.runtime.session import Session
from rxdsp.runtime.store.checkpoint import Counts, read_run
from tests.runtime import windows
from tests.runtime.doubles import GATE, ToyAverager, toy_capture
from tests.runtime.rig import TABLES, options, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it simulates other systems on Linux")


@pytest.fixture
def refused(monkeypatch):
    monkeypatch.setattr(files, "PATIENCE_S", windows.PATIENCE_S)
    return windows.refuse_to_change_open_files(monkeypatch.setattr, os.getpid())


def run_on_windows(rig, *flags, settings=()):
    words = "run", "link.toml", "captures", "--out", "out", "--in-process", *flags, *options(settings)
    return rig.spawn(sys.executable, windows.__file__, os.getpid(), *words)


def let_go_when(refused, stream):
    threading.Thread(target=lambda: until(lambda: refused) and stream.close(), daemon=True).start()


def refuse_next_read(monkeypatch):
    real, refusals = Path.read_bytes, [PermissionError(errno.EACCES, "Access is denied")]

    def read_bytes(path):
        if refusals:
            raise refusals.pop()
        return real(path)

    monkeypatch.setattr(Path, "read_bytes", read_bytes)


def begun_session(stack, rig, monkeypatch):
    monkeypatch.setitem(sys.modules, "rxdsp.monitor.averager", types.SimpleNamespace(Averager=ToyAverager))
    session = Session(stack, parse_config(TABLES, rig.folder), rig.out, False, False)
    session.open_average(average := LocalAverage(session.config))
    session.begin(is_live=False, unrepeatable=False)
    return session, average


def test_a_baseline_that_cannot_be_written_is_not_set(rig, monkeypatch):
    with ExitStack() as stack:
        session, average = begun_session(stack, rig, monkeypatch)
        average.add(Packet({}, {"samples": toy_capture(5)}))
        (rig.out / "baseline.rxdsp").mkdir(parents=True)
        with pytest.raises(RxdspError, match="Cannot write"):
            session.record.set_baseline()
    assert average.snapshot() == (5, 1, 0)


def test_a_reader_that_soon_lets_go_is_waited_for(tmp_path, refused, monkeypatch):
    monkeypatch.setattr(files, "PATIENCE_S", 60, raising=False)
    (path := tmp_path / "profile.json").write_text("old")
    let_go_when(refused, path.open())
    files.write_atomically(path, "new")
    assert refused
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_a_reader_that_holds_on_is_named_as_the_cause(tmp_path, refused):
    (path := tmp_path / "report.html").write_text("old")
    with path.open(), pytest.raises(OSError, match=r"open in another program.*report\.html"):
        files.write_atomically(path, "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_a_held_checkpoint_delays_the_saving_and_not_the_run(rig):
    rig.save(range(1, 5), {2: GATE})
    run = run_on_windows(rig, settings=["checkpoint_s=0"])
    rig.status(lambda status: status["saved"] == 1)
    with (rig.out / "checkpoint.rxdsp").open("rb"):
        rig.open_gate()
        status = rig.status(lambda status: status["state"] == "failed" or status["books"]["used"] == 4)
        assert (status["books"]["used"], status["saved"]) == (4, 1)
    assert run.ends(0).err.count("checkpoint.rxdsp: it is open in another program") == 1
    rig.used_exactly(range(1, 5))
    assert read_run(rig.out).counts.used == 4


@pytest.mark.slow
def test_a_checkpoint_that_is_held_to_the_end_is_named_and_can_be_resumed(rig):
    rig.save([1, 2], {2: GATE})
    run = run_on_windows(rig, settings=["checkpoint_s=1000", "drain_s=0"])
    rig.at_gate()
    with (rig.out / "checkpoint.rxdsp").open("rb"):
        rig.open_gate()
        last_line = run.ends(2).err.splitlines()[-1]
    assert "checkpoint.rxdsp: it is open in another program" in last_line and "--resume" in last_line
    run_on_windows(rig, "--resume").ends(0)
    rig.used_exactly([1, 2])


@pytest.mark.slow
def test_held_results_are_reported_as_out_of_date_and_the_run_ends_well(rig):
    rig.save([1])
    run_on_windows(rig).ends(0)
    with (rig.out / "profile.csv").open():
        run = run_on_windows(rig, "--resume").ends(0)
    assert "profile.csv is out of date" in run.err


@pytest.mark.slow
def test_an_overwrite_that_meets_a_held_result_leaves_a_run_that_resumes(rig):
    rig.save([1])
    run_on_windows(rig).ends(0)
    with (rig.out / "profile.csv").open():
        assert "profile.csv: it is open in another program" in run_on_windows(rig, "--overwrite").ends(2).err
    assert "Resuming after capture 1." in run_on_windows(rig, "--resume").ends(0).err
    rig.used_exactly([1])


def test_the_last_status_waits_for_its_reader(rig, refused, monkeypatch):
    monkeypatch.setattr(files, "PATIENCE_S", 60, raising=False)
    with ExitStack() as stack:
        session, _ = begun_session(stack, rig, monkeypatch)
        session.report(new_status("running", Counts(), 0, 0))
        let_go_when(refused, (rig.out / "status.json").open())
        session.conclude(new_status("finished", Counts(), 0, 0))
    refuse_next_read(monkeypatch)
    assert read_status(rig.out)["state"] == "finished"


@pytest.mark.parametrize("held", ["log.jsonl", "log.jsonl.2"])
def test_a_held_log_loses_no_line_and_is_rotated_later(tmp_path, refused, monkeypatch, held):
    def kept():
        return [int(line) for path in sorted(tmp_path.iterdir(), reverse=True) for line in path.read_text().split()]

    monkeypatch.setattr(logs, "FILE_BYTES", 10)  # Two lines.
    with closing(logs.LogFile(tmp_path / "log.jsonl")) as log:
        for number in range(100, 108):
            log.write_line(str(number))
        with (tmp_path / held).open():
            for number in range(108, 120):
                log.write_line(str(number))
        assert kept() == list(range(100, 120))
        for number in range(120, 140):
            log.write_line(str(number))
    assert kept() == list(range(130, 140))


def test_the_page_of_a_folder_tries_again_a_profile_that_would_not_open(tmp_path):
    path, stop = tmp_path / "profile.json", threading.Event()
    Profile(captures_used=1).save(tmp_path, png=False)
    feed = FolderFeed(tmp_path)
    stop.set()
    for content in ("", json.dumps(Profile(captures_used=2).to_dict())):
        path.write_text(content)
        os.utime(path, (1e9, 1e9))
        feed.turn(stop)
    assert feed.page_state.profile.captures_used == 2


def test_a_temporary_reference_that_cannot_be_deleted_does_not_hide_the_outcome(monkeypatch, tmp_path):
    def unlink(path, **_):
        raise PermissionError(errno.EACCES, "Access is denied", path)

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(os, "unlink", unlink)
    symbols = np.exp(0.5j * np.pi * (np.random.default_rng(1).integers(4, size=(2, 4096)) + 0.5))
    with pytest.raises(RxdspError, match="No capture could be used"):
        rxdsp.estimate(TABLES, [], reference=symbols)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("linux", [("fsync", "file", False), ("fsync", "folder", True)]),
        ("darwin", [("full", "file", False), ("full", "folder", True)]),
        ("win32", [("fsync", "file", False), ("fsync", "file", True)]),
    ],
)
def test_the_content_is_synced_before_the_rename_and_the_name_after_it(tmp_path, monkeypatch, system, expected):
    fcntl = pytest.importorskip("fcntl")
    path, calls = tmp_path / "checkpoint.rxdsp", []

    def note(how, descriptor):
        calls.append((how, "folder" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else "file", path.exists()))

    monkeypatch.setattr(files, "sys", types.SimpleNamespace(platform=system), raising=False)
    monkeypatch.setattr(os, "fsync", lambda descriptor: note("fsync", descriptor))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: note(command, descriptor))
    files.write_atomically(path, "sums")
    assert calls == expected


def test_a_folder_that_cannot_be_synced_is_no_error_and_a_failing_disk_is(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    code = errno.EINVAL
    files.write_atomically(tmp_path / "profile.json", "new")
    code = errno.EIO
    with pytest.raises(OSError, match="Input/output"):
        files.write_atomically(tmp_path / "profile.json", "new")
