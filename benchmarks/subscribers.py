"""The delay from publication to the page, and a run with 50 subscribers of which one has stalled.

python -m benchmarks.subscribers [delay|crowd]
"""

import json
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

from rxdsp.config.publishing import Dashboard, Publish
from rxdsp.dashboard import serve
from rxdsp.dashboard.waterfall import MAX_ROWS
from rxdsp.sim.export import EXAMPLE
from rxdsp.transport.publisher import Publisher
from rxdsp.transport.stream import CaptureReport, Health
from rxdsp.transport.subscriber import Subscriber
from tests.dashboard.support import chromium, made_up_capture, made_up_profile

# The time of the first frame after the chart of each profile was drawn.
NOTE_PAINTS = """() => {
    window.painted = {};
    document.getElementById("profile").on("plotly_afterplot", () => {
        const captures = document.getElementById("averaged").textContent;
        requestAnimationFrame(() => setTimeout(() => (painted[captures] ??= Date.now() / 1000)));
    });
}"""


def delay(profiles=60, cells=150):
    """At 1920 x 1080 with a full waterfall, while ten captures and about one profile are published per second."""
    rng, capture, sent_s = np.random.default_rng(1), made_up_capture(), {}
    with Publisher(Publish()) as publisher, serve(Dashboard(port=0), publisher.address) as url, chromium() as browser:
        page = browser.new_page(viewport={"width": 1920, "height": 1080})
        page.goto(url)
        for count in range(1, MAX_ROWS + 1):
            publisher.profile(made_up_profile(count, cells=cells))
            time.sleep(0.01)
        page.wait_for_selector(f"#averaged:text-is('{MAX_ROWS}')")
        page.evaluate(NOTE_PAINTS)
        for count in range(MAX_ROWS + 1, MAX_ROWS + 1 + profiles):
            profile = made_up_profile(count, rng.uniform(1, 2), cells)
            sent_s[count] = time.time()
            publisher.profile(profile)
            publisher.health("running", {"used": count}, [])
            for _ in range(10):
                publisher.accepted("capture", capture)
                time.sleep(rng.uniform(0.05, 0.15))
        painted_s = page.evaluate("painted")
    delays_s = [painted_s.get(str(count), np.inf) - start_s for count, start_s in sent_s.items()]
    print(f"delay over {profiles} profiles: median {np.median(delays_s):.3f} s, worst {max(delays_s):.3f} s")
    return max(delays_s) <= 0.5


def _listen(readers, hub):
    """Each reader's capture numbers, and the hub's memory at each capture, until the run ends."""
    numbers, memory_mb, listening = [[] for _ in readers], [], set(range(len(readers)))
    while listening and hub.status() != psutil.STATUS_ZOMBIE:
        for index in sorted(listening):
            while message := readers[index].receive(0):
                if isinstance(message, CaptureReport):
                    numbers[index].append(message.sequence)
                    memory_mb += [hub.memory_info().rss / 1e6] * (index == 0)
                if isinstance(message, Health) and message.ended:
                    listening.discard(index)
        time.sleep(0.02)
    return numbers, memory_mb


def crowd(captures=2000, subscribers=50):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with ExitStack() as stack:
        out = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stalled, *readers = (stack.enter_context(Subscriber(address)) for _ in range(subscribers))
        settings = {"signal.reference": out / "pattern.npy", "publish.address": address}
        settings |= {"simulation.captures": captures, "simulation.samples": 100_000}
        overrides = [f"--set={key}={value}" for key, value in settings.items()]
        run = stack.enter_context(
            subprocess.Popen([sys.executable, "-m", "rxdsp", "run", EXAMPLE, "--out", out, *overrides])
        )
        numbers, memory_mb = _listen(readers, psutil.Process(run.pid))
        run.wait()
        used = json.loads((out / "profile.json").read_text())["captures_used"]
        kept = sum(isinstance(message, CaptureReport) for message in iter(lambda: stalled.receive(1), None))
    complete = sum(seen == list(range(1, captures + 1)) for seen in numbers)
    fifths_mb = [float(np.median(part)) for part in np.array_split(memory_mb, 5)]
    print(f"{used} of {captures} captures used; {complete} of {len(readers)} readers saw each; the stalled one {kept}")
    print("median memory of the publishing process in each fifth of the run, MB:", *(f"{mb:.0f}" for mb in fifths_mb))
    return used == captures and complete == len(readers) and fifths_mb[-1] < 1.05 * fifths_mb[2]


if __name__ == "__main__":
    results = [{"delay": delay, "crowd": crowd}[name]() for name in sys.argv[1:] or ("delay", "crowd")]
    sys.exit(not all(results))
