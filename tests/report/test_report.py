"""`rxdsp report`, `rxdsp watch` and the stand-alone subscriber: other views of the same results."""

import base64
import json
import os
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from rxdsp import __version__
from rxdsp.capture import Capture
from rxdsp.config.publishing import Publish
from rxdsp.history.writer import HistoryWriter
from rxdsp.profile import Profile
from rxdsp.report.html import render
from rxdsp.transport.publisher import Publisher
from tests.commands import call
from tests.dashboard.support import BEND, MARKUP, made_up_book, made_up_incident, made_up_profile

SERVICES = Path(__file__).parents[2] / "services"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.texts, self.tags, self.links = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, env=os.environ | environment)


@pytest.mark.parametrize("per_s", [1, 1e3, 1e6, 1e9])
def test_a_time_in_smaller_units_than_seconds_is_the_same_time(per_s):
    stored = replace(made_up_profile(5, 2.0), time_unix_s=1_700_000_000 * per_s)
    assert "2023-11-14 22:13:20 UTC" in render(stored, "title", [], [])
    assert Capture(np.zeros((4, 9)), None, "producer", 1_700_000_000 * per_s).time_unix_s == 1_700_000_000


@pytest.mark.parametrize("stamp", [-1e18, 1e300, float("nan")])
def test_a_time_that_cannot_be_is_left_out(stamp):
    assert "Last capture" not in render(replace(made_up_profile(5, 2.0), time_unix_s=stamp), "title", [], [])


def test_a_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    settings = {"signal": {"reference": MARKUP}, "link": {"spans": [{"length_km": 50.0}]}}
    made_up_profile(5, 2.0, incidents=[made_up_incident()], warnings=[MARKUP], settings=settings).save(
        tmp_path, png=False
    )
    (tmp_path / "captures.jsonl").write_text(
        json.dumps({"source": MARKUP, "accepted": False, "reason": "noise"}) + "\n"
    )
    assert python("-m", "rxdsp", "report", tmp_path, "--title", MARKUP).returncode == 0
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert (
        sum(text.endswith(MARKUP) for text in page.texts) == 7
        and page.tags.count("img") == 1
        and "script" not in page.tags
    )
    assert {"2.00 ± 0.01 dB", "link.spans.0.length_km", __version__} <= set(page.texts)
    png, csv = (base64.b64decode(link.removeprefix("data:").partition(",")[2]) for link in page.links)
    assert png.startswith(b"\x89PNG") and csv == (tmp_path / "profile.csv").read_bytes()


def test_a_report_has_the_incidents_that_cleared_and_all_comments(tmp_path):
    book = made_up_book()
    noted = book.acknowledge(book.acknowledge(book.follow([BEND], 3)[0], "Crew called"), MARKUP)
    with closing(HistoryWriter(tmp_path / "history.sqlite", 1e9)) as history:
        history.add_changes([noted, *book.follow([], 4, 1.7e9)], post=False)
    made_up_profile(5).save(tmp_path, png=False)
    assert call("report", tmp_path).returncode == 0
    texts = Page((tmp_path / "report.html").read_text(encoding="utf-8")).texts
    assert {f"Cleared. It was: {noted.text}", f"Crew called\n{MARKUP}"} <= set(texts)
    assert "Ended 2023-11-14 22:13:20 UTC, major, acknowledged" in texts
    (tmp_path / "history.sqlite").write_bytes(b"x" * 5000)
    assert "damaged" in call("report", tmp_path).stderr


def test_a_report_without_a_profile_says_so_and_a_wrong_folder_is_refused(tmp_path):
    assert "has no profile" in render(Profile(), "back to back", [], [])
    result = python("-m", "rxdsp", "report", tmp_path)
    assert result.returncode == 2 and "--out folder of a run" in result.stderr


@pytest.fixture
def address():
    """Of a run that has just ended."""
    with Publisher(Publish()) as publisher:
        publisher.profile(made_up_profile(5, 2.0))
        publisher.incident(made_up_incident())
        publisher.rejected("\x1b[2J\u6e2c.bin", "noise")
        publisher.health("finished", {"used": 5}, [{"name": "ppe", "rate_hz": 1.5, "backlog": 0, "restarts": 2}])
        yield publisher.address


def test_watch_prints_each_topic_safely_on_any_code_page(address):
    result = python("-m", "rxdsp", "watch", address, PYTHONIOENCODING="ascii")
    assert result.returncode == 0
    for text in ("dB at 70.0 km", f"major: {MARKUP}", r"\x1b[2J?.bin rejected: noise", "finished: 5 used", "1.50"):
        assert text in result.stdout


def test_watch_prints_json(address):
    result = python("-m", "rxdsp", "watch", address, "--json", "--topic", "profile")
    assert json.loads(result.stdout)["profile"] == made_up_profile(5, 2.0).to_dict()


def test_the_stand_alone_subscriber_needs_neither_rxdsp_nor_numpy(address):
    script = "import runpy, sys; sys.modules.update(rxdsp=None, numpy=None)\n"
    script += "runpy.run_path(sys.argv.pop(1), run_name='__main__')"
    lines = python("-c", script, SERVICES / "subscriber.py", address).stdout.splitlines()
    profile, incident = map(json.loads, lines)
    assert (profile, incident["text"]) == ({"captures": 5, "losses_km_db": [[70, 2]]}, MARKUP)
