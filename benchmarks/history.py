"""A made-up year of history: its size, and how soon the page shows it. docs/history.md has the figures.

python -m benchmarks.history

One profile of a simulated link is stored again and again with new noise, through the writer and its thinning.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import sync_playwright

import rxdsp
from rxdsp.config.publishing import Dashboard
from rxdsp.dashboard import serve
from rxdsp.history.chronicle import Chronicle
from rxdsp.history.reader import HistoryReader
from rxdsp.history.thinning import DAY_S
from rxdsp.history.writer import HistoryWriter
from rxdsp.runtime.store.ledger import HISTORY_SHARE
from rxdsp.sim.export import EXAMPLE
from tests.dashboard.support import BEND, QUIET_BROWSER, find_chromium, made_up_book
from tests.runtime.rig import free_port, until

# Every minute on the last day. Before it, every ten is more than thinning leaves.
AGES_S = [*range(365 * DAY_S, DAY_S, -600), *range(DAY_S, 0, -60)]
TURN_PROFILES, BROWSERS, OPENINGS, LIMIT_S, LIMIT_MB = 72, 5, 3, 2.0, 1000
DRAWN = """() => ["#profile .scatterlayer .trace", "#trend .scatterlayer .trace", "#shown:enabled"]
    .every((selector) => document.querySelector(selector))"""
PAINTED = "() => new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)))"


def start_run(folder: Path, *settings: str) -> subprocess.Popen:
    settings += (
        f"signal.reference={folder.parent / 'pattern.npy'}",
        "signal.baud_gbd=100",
        "simulation.sample_rate_gsps=256",
        "ppe.step_km=1",
    )
    words = ["run", EXAMPLE, "--out", folder, "--resume", *(f"--set={setting}" for setting in settings)]
    return subprocess.Popen([sys.executable, "-m", "rxdsp", *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


def write_year(path: Path, profile: rxdsp.Profile) -> None:
    """With an incident every day."""
    rng, book, now_s = np.random.default_rng(1), made_up_book(), time.time()
    curves = {
        name: curve for name, curve in vars(profile).items() if isinstance(curve, np.ndarray) and "km" not in name
    }
    with closing(HistoryWriter(path, HISTORY_SHARE * 500e6)) as history:
        history._database.execute("PRAGMA synchronous = OFF")
        chronicle = Chronicle(history)
        for count, age_s in enumerate(AGES_S, 1):
            if count % TURN_PROFILES == 0 and (book.open or age_s > 2 * DAY_S):
                history.add_changes(book.follow([] if book.open else [BEND], count, now_s - age_s), post=False)
                chronicle.on_turn(count)
            noisy = {name: curve * rng.normal(1, 0.01, len(curve)) for name, curve in curves.items()}
            spans = [
                span | {key: rng.normal(span[key], 0.02) for key in ("launch_dbm", "total_loss_db")}
                for span in profile.spans
            ]
            chronicle.add(replace(profile, **noisy, spans=spans, captures_used=count, time_unix_s=now_s - age_s), True)
    replace(profile, captures_used=len(AGES_S) + 1).save(path.parent, png=False)


def come_to_rest() -> None:
    until(lambda: psutil.cpu_percent(0.5) < 20, "the machine to come to rest")


@contextmanager
def waiting_run(folder: Path):
    """The stream address of the run in this folder, which has resumed and then waits for captures."""
    address = f"tcp://127.0.0.1:{free_port()}"
    settings = f"publish.address={address}", "simulation.captures=0", "simulation.period_s=600", "alerts.silent_s=1e4"
    with start_run(folder, *settings) as run:
        try:
            next(rxdsp.subscribe(address, "profile", timeout_s=300))
            yield address
        finally:
            run.kill()


def openings_s(source: str) -> list[float]:
    """From the request to the first frame with the profile, the trends and the sliders, each in a new tab.

    The browser is new, so the first has nothing cached.
    """
    times_s = []
    with (
        serve(Dashboard(port=0), source) as url,
        tempfile.TemporaryDirectory() as home,
        sync_playwright() as playwright,
    ):
        screen = {"width": 1920, "height": 1080}
        browser = playwright.chromium.launch_persistent_context(
            home, executable_path=find_chromium(), args=QUIET_BROWSER, viewport=screen
        )
        for _ in range(OPENINGS):
            with browser.new_page() as page:
                come_to_rest()
                began_s = time.monotonic()
                page.goto(url, wait_until="commit")
                page.wait_for_function(DRAWN)
                page.evaluate(PAINTED)
                times_s.append(time.monotonic() - began_s)
                come_to_rest()
        browser.close()
    return times_s


def visits_s(source: str) -> np.ndarray:
    """One row for each browser."""
    return np.array([openings_s(source) for _ in range(BROWSERS)])


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        new, old = Path(name) / "new", Path(name) / "old"
        start_run(new).communicate()
        (path := shutil.copytree(new, old) / "history.sqlite").unlink()
        write_year(path, profile := rxdsp.Profile.load(new))
        reader, size_mb = HistoryReader(path), path.stat().st_size / 1e6
        kept = len(reader.timeline()["profiles"]["id"])
        print(f"{kept} profiles of {len(profile.z_km)} cells and {len(reader.incidents())} incidents: {size_mb:.0f} MB")
        times_s = {"a new run's folder": visits_s(str(new)), "a year's folder": visits_s(str(old))}
        with waiting_run(old) as address:
            times_s["a year, on the stream"] = visits_s(address)
    for what, some_s in times_s.items():
        medians_s, ratio = np.median(some_s, axis=0), np.median(some_s) / np.median(times_s["a new run's folder"])
        print(f"{what}: each visit's median {medians_s.round(2)} s, worst {some_s.max():.2f} s; ratio {ratio:.2f}")
    sys.exit(size_mb > LIMIT_MB or any(some_s.max() > LIMIT_S for some_s in times_s.values()))


if __name__ == "__main__":
    main()
