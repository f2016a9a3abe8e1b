"""The SQLite file: what it gives back, how it thins, and what a kill leaves."""

import math
import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from rxdsp.errors import RxdspError
from rxdsp.history.chronicle import Chronicle
from rxdsp.history.reader import HistoryReader
from rxdsp.history.thinning import DAY_S, thin
from rxdsp.history.writer import HistoryWriter
from tests.dashboard.support import MARKUP, made_up_profile, with_every_part

START_S = 1_700_006_400  # a midnight
WRITER = """
import itertools, math, pathlib, sys
from rxdsp.history.writer import HistoryWriter
from tests.dashboard.support import BEND, made_up_book, made_up_profile
history, book = HistoryWriter(pathlib.Path(sys.argv[1]), math.inf), made_up_book()
for count in itertools.count(int(sys.argv[2])):
    history.add_profile(made_up_profile(count, cells=2000), 1.7e9 + count)
    history.add_changes(book.follow([BEND] * (count % 2), count), post=True)
    print(count, flush=True)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "history.sqlite"


def writer(path, limit_bytes=math.inf):
    """It does not wait for the disk."""
    history = HistoryWriter(path, limit_bytes)
    history._database.execute("PRAGMA synchronous = OFF")
    return closing(history)


def times_s(path):
    return np.array(HistoryReader(path).timeline()["profiles"]["time_unix_s"]) - START_S


def test_a_profile_comes_back_whole(path):
    profile = with_every_part(made_up_profile(3, 1.0, warnings=[MARKUP, "h\udcffut"]))
    profile.power_dbm = np.where(profile.z_km > 90, np.nan, profile.power_dbm)
    with writer(path) as history:
        history.add_profile(profile, START_S)
    when_s, back = HistoryReader(path).profile(0)
    assert when_s == START_S
    for name, value in profile.to_dict().items():
        if isinstance(curve := getattr(profile, name, None), np.ndarray):
            np.testing.assert_allclose(getattr(back, name), curve, rtol=1e-7, strict=True)
        else:
            assert back.to_dict()[name] == value
    assert HistoryReader(path).trend(2)["launch_dbm"] == [10] and HistoryReader(path).trend(3)["launch_dbm"] == []


def test_older_profiles_are_thinned_but_for_a_baseline_and_those_around_an_incident(path):
    ages_s = [*range(500 * DAY_S, 499 * DAY_S, -7200), *range(40 * DAY_S, 40 * DAY_S - 14_400, -600)]
    ages_s += [*range(2 * DAY_S, 2 * DAY_S - 1800, -60), *range(600, -1, -60)]
    with writer(path) as history:
        chronicle = Chronicle(history)
        for count, age_s in enumerate(ages_s, 1):
            if count == 20:
                chronicle.on_turn(count)
            chronicle.add(made_up_profile(count, cells=4, time_unix_s=START_S - age_s), is_due=True)
            if count == 2:
                chronicle.on_baseline(count)
    with closing(sqlite3.connect(path)) as database, database:
        thin(database, START_S, math.inf)
    kept = [ages_s.index(-time_s) + 1 for time_s in times_s(path)]
    assert kept == [2, 12, 19, 20, 24, 36, 51, 66, *range(67, 78)]


def test_the_size_limit_holds_and_the_whole_past_stays_covered(path):
    with writer(path, 300_000) as history:
        for count in range(400):
            history.add_profile(made_up_profile(count), START_S + 600 * count)
    assert path.stat().st_size < 330_000 and times_s(path)[-1] == 600 * 399
    assert np.diff([0, *times_s(path)]).max() < 600 * 400 / 8


@pytest.mark.slow
def test_a_kill_at_any_moment_leaves_a_whole_history(path):
    rng, written = random.Random(5), [0]
    for _ in range(4):
        command = [sys.executable, "-c", WRITER, path, str(written[-1] + 2)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as process:
            written.append(int(process.stdout.readline()))
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
            written += map(int, process.stdout.read().split(b"\n")[:-1])
        reader = HistoryReader(path)
        numbers = reader.timeline()["profiles"]["id"]
        assert {reader.profile(number)[1].captures_used for number in numbers} >= set(written[1:])
        assert len(reader.trend(2)["launch_dbm"]) == len(numbers)
        with writer(path) as history:
            assert len(history.posts()) == len(reader.incidents(every_change=True))
            assert history._database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@pytest.mark.parametrize(
    ("pragma", "remedy"), [("user_version = 2", "Upgrade"), ("application_id = 1", "move it away")]
)
def test_a_later_or_a_foreign_file_is_refused_and_left_alone(path, pragma, remedy):
    with writer(path) as history:
        history._database.execute(f"PRAGMA {pragma}")
    before = path.read_bytes()
    with pytest.raises(RxdspError, match=remedy):
        writer(path)
    assert path.read_bytes() == before


def test_a_damaged_file_gives_an_answer_or_a_clear_error(path):
    with writer(path) as history:
        for count in range(3):
            history.add_profile(made_up_profile(count), START_S + count)
    whole, rng, refused = path.read_bytes(), random.Random(1), 0
    for _ in range(150):
        start = rng.randrange(len(whole) - 300)
        path.write_bytes(rng.choice([whole[:start], whole[:start] + rng.randbytes(300) + whole[start + 300 :]]))
        for about in ("timeline", "profile", "trend", "incidents"):
            try:
                HistoryReader(path).answer({"about": about, "number": 1})
            except RxdspError as error:
                refused += "history" in str(error)
    assert refused > 100
