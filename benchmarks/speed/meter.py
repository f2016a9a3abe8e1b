"""Clocks and a memory gauge."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy import fft

from benchmarks.speed.links import Link
from rxdsp.profile import Profile

TURNS = 3
# Captures in flight. The last ones of a run find the first stages idle, and so seem cheaper.
TAIL = 10


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float
    memory_gb: float = np.nan
    hub_cpu_s: float = np.nan


def timed(work: Callable[[], Any]) -> tuple[Cost, Any]:
    cpu_s, wall_s = time.process_time(), time.perf_counter()
    result = work()
    return Cost(time.process_time() - cpu_s, time.perf_counter() - wall_s), result


def fft_pass_s() -> float:
    """The unit: scipy.fft.fft in place on 1220 x 4096 complex64, as many values as a capture has."""
    blocks = np.zeros((1220, 4096), np.complex64)
    return float(np.median([timed(lambda: fft.fft(blocks, overwrite_x=True))[0].cpu_s for _ in range(101)]))


def in_passes(work: Callable[[], Cost]) -> tuple[Cost, float]:
    """With the mean of the unit before and after, while nothing else runs: a shared machine's speed drifts."""
    before_s, cost = fft_pass_s(), work()
    return cost, (before_s + fft_pass_s()) / 2


def _family(process: subprocess.Popen) -> list[psutil.Process]:
    return [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]


def command(
    *words: object, watch: Callable[[subprocess.Popen], None] | None = None, checkout: Path | None = None
) -> float:
    """The wall time of an rxdsp command, or of that of another `checkout`. `watch` is called twenty times a second."""
    start_s = time.perf_counter()
    with tempfile.TemporaryFile("w+") as printed:
        process = subprocess.Popen(
            [sys.executable, "-m", "rxdsp", *map(str, words)], stdout=printed, stderr=printed, cwd=checkout
        )
        while watch and process.poll() is None:
            with suppress(psutil.NoSuchProcess, FileNotFoundError):
                watch(process)
            time.sleep(0.05)
        if process.wait():
            printed.seek(0)
            raise RuntimeError(printed.read())
    return time.perf_counter() - start_s


def watched_run(link: Link, count: int, options: tuple, watch: Callable[[subprocess.Popen, Path], None]):
    with tempfile.TemporaryDirectory() as name:
        captures, out = link.repeated(count, Path(name) / "captures"), Path(name) / "out"
        wall_s = command("run", link.config_path, captures, "--out", out, *options, watch=lambda hub: watch(hub, out))
        profile = Profile.load(out)
    if profile.captures_used != count:
        raise RuntimeError(f"Only {profile.captures_used} of {count} captures were used.")
    return wall_s, profile


def run(link: Link, count: int, *options: str) -> tuple[Cost, Profile]:
    """A whole run, with the highest sum of its processes' resident memory."""
    sizes = []
    wall_s, profile = watched_run(
        link, count, options, lambda hub, _: sizes.append(sum(p.memory_info().rss for p in _family(hub)))
    )
    return Cost(np.nan, wall_s, max(sizes) / 1e9), profile


def captures_done(out: Path) -> int:
    return (out / "captures.jsonl").read_bytes().count(b"\n")


def in_turns(checkouts: list[Path | None], *words: object) -> list[float]:
    """The median wall time of one command in each checkout, after a first run that compiles their kernels."""
    times_s = []
    for _ in range(1 + TURNS):
        for checkout in checkouts:
            with tempfile.TemporaryDirectory() as out:
                times_s.append(command(*words, "--out", out, checkout=checkout))
    return np.median(np.reshape(times_s, (-1, len(checkouts)))[1:], axis=0).tolist()


def one_more(link: Link, first: int, last: int, *options: str) -> Cost:
    """The mean over captures `first` to `last` of a longer run, with reading, hops, checkpoints and live profiles."""
    marks = []

    def mark(hub: subprocess.Popen, out: Path) -> None:
        done = captures_done(out)
        if len(marks) < 2 and done >= (first, last)[len(marks)]:
            cpus_s = [sum(p.cpu_times()[:2]) for p in _family(hub)]
            marks.append((done, sum(cpus_s), time.perf_counter(), cpus_s[0]))

    watched_run(link, last + TAIL, options, mark)
    count, cpu_s, wall_s, hub_cpu_s = np.diff(marks, axis=0)[0]
    return Cost(cpu_s / count, wall_s / count, hub_cpu_s=hub_cpu_s / count)
