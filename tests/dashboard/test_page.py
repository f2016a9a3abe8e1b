"""The page in headless Chromium."""

import itertools
import os
import re
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from rxdsp import subscribe
from rxdsp.config.publishing import Dashboard, Publish
from rxdsp.config.runtime import SCOPE_CHAIN
from rxdsp.dashboard.access import TOKEN_VARIABLE
from rxdsp.dashboard.server import open_dashboard
from rxdsp.history.reader import HistoryReader
from rxdsp.history.writer import HistoryWriter
from rxdsp.incidents.fault import Fault
from rxdsp.incidents.overlay import with_incidents
from rxdsp.sim.export import EXAMPLE
from rxdsp.transport.publisher import Publisher
from tests.dashboard.support import (
    BEND,
    MARKUP,
    ROUTE,
    chromium,
    find_chromium,
    made_up_book,
    made_up_capture,
    made_up_incident,
    made_up_profile,
    with_every_part,
)
from tests.runtime.rig import until

expect = pytest.importorskip("playwright.sync_api", reason="the browser test needs playwright").expect
PATIENCE_MS = 120_000
CUT_OFF = """() => [...document.querySelectorAll("header *, #banners *, section, h2 > *, .times *, .readout *, table")]
    .filter((one) => one.getBoundingClientRect().right > innerWidth).map((one) => one.id || one.tagName)"""


@pytest.fixture(scope="module")
def browser():
    if find_chromium() is None:
        give_up = pytest.fail if os.environ.get("RXDSP_REQUIRE_BROWSER") else pytest.skip
        give_up("no Chromium on PATH: install it, or set RXDSP_CHROMIUM to its path")
    expect.set_options(timeout=PATIENCE_MS)
    with chromium() as browser:
        yield browser


@contextmanager
def clean_page(browser, url, excused=()):
    """A page that must make no outside request, and no console error but those that end as `excused`."""
    with browser.new_context(viewport={"width": 1280, "height": 720}, timezone_id="UTC") as context:
        page, errors, requests = context.new_page(), [], []
        page.set_default_timeout(PATIENCE_MS)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url.removeprefix("blob:")))
        page.goto(url)
        yield page
    assert [error for error in errors if not str(error).endswith(excused)] == []
    assert [other for other in requests if not other.startswith((url.partition("?")[0], "data:"))] == []


def drawn(page, name):
    """The values of the visible curves with this name."""
    traces = page.evaluate("document.getElementById('profile').data")
    return [trace["y"] for trace in traces if trace.get("name") == name and trace.get("visible", True)]


def type_cursors(page, *places_km):
    for name, km in zip(("#at-a", "#at-b"), places_km, strict=True):
        page.fill(name, km)
        page.press(name, "Enter")


def download(page, button):
    with page.expect_download() as pending:
        page.click(button)
    return pending.value.path().read_bytes()


@pytest.mark.slow
def test_cursors_zoom_overlays_and_text_that_looks_like_markup(browser, tmp_path, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, "a token; with=odd&signs")
    trace = tmp_path / "span1.csv"
    trace.write_text("distance_km,level_db\n" + "".join(f"{km:.1f},{-0.2 * km:.3f}\n" for km in np.arange(0, 50, 0.1)))
    with (
        Publisher(Publish()) as publisher,
        open_dashboard(Dashboard(port=0, otdr=[trace]), publisher.address) as url,
        clean_page(browser, url) as page,
    ):
        expect(page.locator("#state")).to_have_text("Waiting")
        profile = made_up_profile(3, 2.0, warnings=[MARKUP], baseline_dbm=made_up_profile().power_dbm)
        profile.power_dbm = np.where(profile.z_km == 95.5, np.nan, profile.power_dbm)
        publisher.profile(replace(profile, incidents=[made_up_incident()]))
        publisher.accepted(MARKUP, made_up_capture())
        publisher.rejected(MARKUP, MARKUP)
        for place in ("#banners", "#warnings", "#capture", "#rejections"):
            expect(page.locator(place)).to_contain_text(MARKUP)
        expect(page.locator("#findings")).to_contain_text("XQ XI YI -YQ")
        expect(page.locator("#events")).to_contain_text("2.00 ± 0.01")
        assert page.locator("img[onerror]").count() == 0 and "token" not in page.url

        assert drawn(page, "otdr")[0][0] == pytest.approx(10, abs=0.1) and len(drawn(page, "baseline")) == 1
        assert drawn(page, "correlation") == []
        page.check("#show-correlation")
        assert drawn(page, "correlation") == [pytest.approx(profile.correlation)]

        type_cursors(page, "60.5", "80.5")
        expect(page.locator("#loss")).to_have_text("6.00 ± 0.07")
        expect(page.locator("#slope")).to_have_text("0.300")
        type_cursors(page, "100", "50")
        expect(page.locator("#loss")).to_have_text("12.00 ± 0.07")
        type_cursors(page, "40.5", "60.5")
        expect(page.locator("#across")).to_be_visible()
        type_cursors(page, "60.5", "80.5")
        area = page.locator("#profile .nsewdrag").first.bounding_box()
        page.locator("#cursor-b").drag_to(page.locator("#cursor-a"), force=True, target_position={"x": 60, "y": 50})
        assert float(page.input_value("#at-b")) == pytest.approx(60.5 + 50 * 100 / area["width"], abs=0.6)
        expect(page.locator("#fit")).to_have_text("0.200")

        page.mouse.move(area["x"] + 0.1 * area["width"], area["y"] + 100)
        page.mouse.down()
        page.mouse.move(area["x"] + 0.4 * area["width"], area["y"] + 100, steps=3)
        page.mouse.up()
        expect(page.locator("#cursor-a")).to_be_hidden()
        publisher.profile(made_up_profile(4))
        expect(page.locator("#banners")).to_be_empty()
        for plot in ("profile", "waterfall"):
            assert page.evaluate(f"document.getElementById('{plot}').layout.xaxis.range") == pytest.approx(
                [10, 40], abs=1
            )
        page.click("#whole")
        expect(page.locator("#cursor-a")).to_be_visible()

        publisher.profile(with_every_part(made_up_profile(5)))
        for text in ("Raman 9.0 dB", "106 GHz", "PDL 1.5 dB", "where?", "G.652"):
            expect(page.locator("#profile")).to_contain_text(text)
        expect(page.locator("#events")).to_contain_text("not placed")
        expect(page.locator("#quality")).to_contain_text("18.50")


@pytest.mark.slow
def test_any_two_times_are_compared_and_a_phone_shows_the_whole_page(browser, tmp_path):
    book = made_up_book(ROUTE | {"sites": ["West", MARKUP, "East"]})
    with closing(HistoryWriter(tmp_path / "history.sqlite", 1e9)) as history:
        for count, loss_db in enumerate((0, 0.5, 2), 1):
            history.add_profile(made_up_profile(count, loss_db), 1.7e9 + 86_400 * count)
        history.add_changes(book.follow([BEND], 3), post=False)
    last = with_every_part(made_up_profile(3, 2.0))
    with_incidents(last, [one.to_dict() for one in book.open]).save(tmp_path, png=False)
    with open_dashboard(Dashboard(), str(tmp_path)) as url, clean_page(browser, url) as page:
        expect(page.locator("#banners")).to_contain_text(f"2.00 dB loss, 20.0 km after {MARKUP}")
        page.wait_for_selector("#trend .scatterlayer", state="attached")
        page.fill("#shown", "1")
        expect(page.locator("#veil")).to_contain_text("From the history: 2023-11-1")
        expect(page.locator("#events")).to_contain_text("0.50 ± 0.01")
        page.fill("#compared", "1")
        page.wait_for_selector("#change .scatterlayer")
        change_db = page.evaluate("document.getElementById('change').data.at(-1).y")
        assert change_db == pytest.approx([0] * 70 + [-0.5] * 30, abs=1e-4)
        page.click("#now")
        page.evaluate(
            "Plotly.relayout('trend', {'xaxis.range[0]': '2023-11-17', 'xaxis.range[1]': '2023-11-19 06:00'})"
        )
        page.wait_for_function("() => document.getElementById('trend').data[1].y.length === 2")
        expect(page.locator("#veil")).to_be_hidden()

        page.set_viewport_size({"width": 360, "height": 740})
        page.wait_for_function("() => [...document.querySelectorAll('.plot svg')].every((s) => s.clientWidth < 360)")
        assert page.evaluate(CUT_OFF) == [] and page.locator("img[onerror]").count() == 0


@pytest.mark.slow
def test_many_links_show_the_worst_first_and_an_outage_greys_the_trace(browser):
    faults = {"Well": [], MARKUP: [BEND], "Cut": [Fault("signal-lost", "signal-lost")]}
    with ExitStack() as stack:
        publishers = [stack.enter_context(Publisher(Publish())) for _ in faults]
        for publisher, (name, standing) in zip(publishers, faults.items(), strict=True):
            incidents = [one.to_dict() for one in made_up_book().follow(standing, 3)]
            publisher.profile(made_up_profile(3))
            publisher.health("running", {"used": 3, "link": name, "incidents": incidents}, [])
        url = stack.enter_context(open_dashboard(Dashboard(), [publisher.address for publisher in publishers]))
        with clean_page(browser, url) as page:
            expect(page.locator("#links b")).to_have_text(["Cut", MARKUP, "Well"])
            page.click("#links a")
            expect(page.locator("#banners")).to_contain_text("Signal lost")
            expect(page.locator("#veil")).to_contain_text("before the outage")
            expect(page.locator("#profile")).to_have_css("filter", "grayscale(1)")


@contextmanager
def answering(publisher, history):
    """A thread that answers the page's questions. It yields the list that other commands join."""
    commands, done = [], threading.Event()

    def answer():
        while not done.wait(0.02):
            for command in publisher.commands():
                if command.name == "history":
                    publisher.answer(command, HistoryReader(history).answer(command.arguments))
                else:
                    commands.append(command)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(answer)
        try:
            yield commands
        finally:
            done.set()


@pytest.mark.slow
def test_dialogs_lose_nothing_and_the_page_stays_true_after_the_run_has_ended(browser, tmp_path):
    book, grown = made_up_book(), replace(BEND, size_db=1.0, before_db=1.49)
    with closing(HistoryWriter(tmp_path / "history.sqlite", 1e9)) as history:
        for count in (1, 2):
            history.add_profile(made_up_profile(count), 1.7e9 + 86_400 * count)
        history.add_changes([*book.follow([Fault("signal-lost", "signal-lost")], 2), *book.follow([], 2)], post=False)

    def tell(state, *faults):
        book.follow(faults, 3)
        publisher.profile(with_incidents(made_up_profile(3, 2.49), incidents := [one.to_dict() for one in book.open]))
        publisher.health(state, {"used": 3, "incidents": incidents}, [])

    with (
        Publisher(Publish()) as publisher,
        answering(publisher, tmp_path / "history.sqlite") as commands,
        open_dashboard(Dashboard(), publisher.address) as url,
        clean_page(browser, url) as page,
    ):
        tell("running", grown)
        expect(page.locator("#banners")).to_contain_text("Loss grew by 1.00 dB to 2.49 dB")
        expect(page.locator("#profile")).to_contain_text("2.49 dB (grew by 1.00)")

        page.click("#banners button")
        page.fill("#comment", "Crew called")
        page.click("#acknowledging .yes")
        publisher.reply(until(lambda: commands).pop(), "The disk is full.")
        expect(page.locator("#acknowledging .refusal")).to_contain_text("The disk is full.")
        expect(page.locator("#comment")).to_have_value("Crew called")
        page.click("#acknowledging .no")

        page.click("#set-baseline")
        expect(page.locator("#closed li")).to_have_count(1)
        listed = [one.id for one in book.open]
        tell("running", grown, replace(BEND, key="other", z_km=20.0, span=1))
        expect(page.locator("#banners p")).to_have_count(2)
        page.click("#baselining .yes")
        assert until(lambda: commands)[0].arguments["incidents"] == listed
        publisher.reply(commands.pop(), "Another incident has opened.")
        expect(page.locator("#closed li")).to_have_count(2)
        page.click("#baselining .no")

        expect(page.locator("#shown")).to_be_enabled()
        tell("finished", grown)
        expect(page.locator("#shown")).to_be_disabled()
        page.reload()
        expect(page.locator("#log")).to_contain_text("Signal lost. Cleared")


@contextmanager
def rxdsp_process(*arguments):
    command = [sys.executable, "-m", "rxdsp", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def first_profile(address, wanted):
    for message in itertools.islice(subscribe(address, "profile", timeout_s=PATIENCE_MS / 1000), 30):
        if wanted(message.profile):
            return message.profile
    raise AssertionError("no such profile was published")


@pytest.mark.slow
def test_a_real_run_shows_an_incident_obeys_the_buttons_and_restarts(browser, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    settings = {
        "signal.reference": tmp_path / "pattern.npy",
        "publish.address": address,
        "simulation.captures": 0,
        "simulation.samples": 300_000,
        "simulation.period_s": 0.8,
        "runtime.groups": [list(SCOPE_CHAIN)],
        "simulation.losses": "[{z_km=66, loss_db=2, appears_after=8}]",
    }
    run = ["run", EXAMPLE, "--out", tmp_path, "--resume", *(f"--set={key}={value}" for key, value in settings.items())]
    with (
        rxdsp_process("dashboard", address, "--port", 0) as dashboard,
        # The kill may meet a question to the history.
        clean_page(browser, dashboard.stdout.readline().split()[2], "503 (Service Unavailable)") as page,
    ):
        expect(page.locator("#state")).to_have_text("Waiting")
        with rxdsp_process(*run):
            expect(page.locator("#state")).to_have_text("Live")
            first, averaged = drawn(page, "power"), page.text_content("#averaged")
            expect(page.locator("#averaged")).not_to_have_text(averaged)
            assert drawn(page, "power") != first and first[0][0] == pytest.approx(9.8, abs=0.5)
            expect(page.locator("#banners")).to_contain_text(re.compile(r"(1\.[6-9]|2\.[0-3])\d dB loss, 6[4-7]\."))
            expect(page.locator("#stages")).to_contain_text("polarisation")

            page.click("#banners button")
            page.fill("#comment", MARKUP)
            page.click("#acknowledging .yes")
            expect(page.locator("#banners")).to_contain_text(f"Acknowledged: {MARKUP}")

            page.click("#set-baseline")
            expect(page.locator("#closed")).to_contain_text("dB loss")
            page.keyboard.press("Escape")
            page.click("#set-baseline")
            assert not (tmp_path / "baseline.rxdsp").exists()
            page.click("#baselining .yes")
            expect(page.locator("#toast")).to_have_text("The baseline is set.")
            expect(page.locator("#log")).to_contain_text("Closed by a new baseline")
            expect(page.locator("#banners")).to_be_empty()
            assert MARKUP.encode() in download(page, "#log-csv")
            expect(page.locator("#show-baseline")).to_be_enabled()
            assert (tmp_path / "baseline.rxdsp").exists()

            before = first_profile(address, lambda profile: len(profile.baseline_dbm) and profile.captures_averaged)
            assert download(page, "#csv").startswith(b"z_km,power_dbm")
            assert download(page, "#png").startswith(b"\x89PNG")
            page.click("#set-baseline")
            expect(page.locator("#baseline option")).to_have_count(3)
            page.select_option("#baseline", index=2)
            page.click("#baselining .yes")
            expect(page.locator("#banners")).to_contain_text(re.compile(r"(1\.[6-9]|2\.[0-3])\d dB loss, 6[4-7]\."))
            page.click("#restart-average")
            expect(page.locator("#restart")).to_contain_text("restarted on a command")
            expect(page.locator("#toast")).to_have_text("The average has restarted.")
            first_profile(address, lambda now: now.captures_used - now.captures_averaged >= before.captures_used)
        expect(page.locator("#state")).to_have_text("Disconnected")
        expect(page.locator("#restart-average")).to_be_disabled()
        with rxdsp_process(*run):
            expect(page.locator("#state")).to_have_text("Live")
            expect(page.locator("#used")).not_to_have_text(page.text_content("#used"))
            assert int(page.text_content("#used")) > 8 and len(drawn(page, "power")[0]) == 75
