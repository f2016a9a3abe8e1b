"""A folder with a config and toy captures, and the processes that a test starts in it."""

import json
import shutil
import socket
import subprocess
import sys
import time
import tomllib
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.runtime.doubles import LiveSource, toy_average, toy_capture

ROOT = Path(__file__).parents[2]
TOY = [sys.executable, str(Path(__file__).with_name("doubles.py"))]
FRONT, BACK = ["resample", "dispersion", "frequency", "polarisation"], ["phase", "reload", "ppe"]
TWO_PROCESSES = f"groups={[FRONT, BACK]}"
PATIENCE_S = 120
CONFIG = """
[signal]
baud_gbd = 100.0
roll_off = 0.1
carrier_thz = 193.75
modulation = "qpsk"
reference = "pattern.npy"

[[link.spans]]
length_km = 50
dispersion_ps_nm_km = 17
gamma_per_w_km = 1.3
"""
TABLES = tomllib.loads(CONFIG)


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


@contextmanager
def live(go, faults, *overrides):
    """A run in another thread, and its source, which the test feeds."""
    source = LiveSource.fed(faults)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(go, *overrides, source=source)
        try:
            yield source
        finally:
            source.give(None)
        running.result()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def fetch(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def scrape(url):
    families = text_string_to_metric_families(fetch(url + "/metrics")[1])
    return {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}


def options(settings):
    """A key without a table is one of [runtime]."""
    return [word for s in settings for word in ("--set", s if "." in s.partition("=")[0] else f"runtime.{s}")]


class Started(subprocess.Popen):
    def __init__(self, command, folder, name, **more):
        self.paths = folder / f"{name}.out", folder / f"{name}.err"
        with self.paths[0].open("w") as out, self.paths[1].open("w") as err:
            super().__init__(command, cwd=folder, stdout=out, stderr=err, start_new_session=True, **more)

    out = property(lambda self: self.paths[0].read_text())
    err = property(lambda self: self.paths[1].read_text())

    def ends(self, status=0):
        assert self.wait(PATIENCE_S) == status, self.err
        assert "Traceback" not in self.err, self.err
        return self


class Rig:
    def __init__(self, folder):
        self.folder, self.out, self.processes = folder, folder / "out", []
        (folder / "captures").mkdir()
        (folder / "link.toml").write_text(CONFIG)
        np.save(folder / "pattern.npy", np.ones((2, 64), complex))

    def save(self, values, faults=None, points=20_000):
        for value in values:
            np.save(self.folder / "captures" / f"{value}.npy", toy_capture(value, (faults or {}).get(value, 0), points))

    def spawn(self, *command, **more):
        self.processes.append(Started(list(map(str, command)), self.folder, len(self.processes), **more))
        return self.processes[-1]

    def host(self, beside=None):
        """A new network namespace with only loopback: the process that holds it, and a prefix that runs in it."""
        private = [*beside, "unshare", "--net"] if beside else ["unshare", "--user", "--map-root-user", "--net"]
        trial = [*private, "ip", "link", "add", "type", "veth"]
        if not all(map(shutil.which, ("unshare", "nsenter", "ip"))) or subprocess.run(trial).returncode:
            pytest.skip("this user cannot make network namespaces (it needs Linux, util-linux and iproute2)")
        holder = self.spawn(*private, "sh", "-c", "ip link set lo up && echo up && exec cat", stdin=subprocess.PIPE)
        until(lambda: holder.out, "the namespace")
        return holder.pid, ["nsenter", f"--target={holder.pid}", "--user", "--net", "--preserve-credentials"]

    def command(self, *words):
        return self.spawn(*TOY, *words)

    def run(self, *words, captures=("captures",), prefix=()):
        """Words with a = are config keys."""
        flags, settings = [w for w in words if "=" not in w], [w for w in words if "=" in w]
        return self.spawn(*prefix, *TOY, "run", "link.toml", *captures, "--out", "out", *flags, *options(settings))

    def stage(self, name, *settings, prefix=()):
        return self.spawn(*prefix, *TOY, "stage", name, "link.toml", *options(settings))

    def read(self, name):
        with suppress(FileNotFoundError):
            return json.loads((self.out / name).read_text())

    def lines(self, name="captures.jsonl"):
        path = self.out / name
        return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []

    def status(self, condition=lambda status: True):
        """Wait for a status, and hold every one that is seen to the balance of the counts."""

        def look():
            if not (status := self.read("status.json")):
                return None
            counts = status["books"]
            assert counts["taken"] == counts["used"] + counts["rejected"] + counts["dropped"] + counts["in_flight"]
            return condition(status) and status

        return until(look, "a status")

    def pids(self):
        return {s["name"]: s["pids"] for s in self.status(lambda s: all(t["ready"] for t in s["stages"]))["stages"]}

    def at_gate(self):
        until((self.folder / "reached").exists, "a capture to reach the gate")
        (self.folder / "reached").unlink()

    def open_gate(self):
        (self.folder / "open").touch()

    def hold(self, step, how=""):
        """A toy stage or average will stay in this step, once."""
        (self.folder / "order").write_text(how)
        (self.folder / "order").rename(self.folder / f"hold {step}")

    def held_pid(self):
        until((held := self.folder / "held").exists, "the average to reach the step that is held")
        pid = int(held.read_text())
        held.unlink()
        return pid

    def kill(self, pid):
        psutil.Process(pid).kill()

    def files(self):
        return {path: path.read_bytes() for path in self.out.rglob("*") if path.is_file()}

    def used_exactly(self, values):
        values, profile, lines = list(values), self.read("profile.json"), self.lines()
        assert [line["snr_db"][1] for line in lines if line["accepted"]] == values
        assert [line["number"] for line in lines] == list(range(1, len(lines) + 1))
        assert (profile["captures_used"], profile["power_dbm"]) == (len(values), [toy_average(values)])
        assert self.status()["books"]["taken"] == len(lines)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
