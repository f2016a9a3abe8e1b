"""Clocks and a memory gauge."""

import os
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


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float
    memory_gb: float = np.nan


def timed(work: Callable[[], Any]) -> tuple[Cost, Any]:
    cpu_s, wall_s = time.process_time(), time.perf_counter()
    result = work()
    return Cost(time.process_time() - cpu_s, time.perf_counter() - wall_s), result


def fft_pass_s() -> float:
    """The unit: scipy.fft.fft in place on 1220 x 4096 complex64, as many values as a capture has."""
    blocks = np.zeros((1220, 4096), np.complex64)
    return float(np.median([timed(lambda: fft.fft(blocks, overwrite_x=True))[0].cpu_s for _ in range(41)]))


def command(*words: object, gauge: bool = False) -> Cost:
    """The cost of an rxdsp command with all its processes. `gauge` samples the sum of their resident memory."""
    before, start_s, peak = os.times(), time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as printed:
        process = subprocess.Popen([sys.executable, "-m", "rxdsp", *map(str, words)], stdout=printed, stderr=printed)
        while gauge and process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05)
        if process.wait():
            printed.seek(0)
            raise RuntimeError(printed.read())
    after = os.times()
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    return Cost(cpu_s, time.perf_counter() - start_s, peak / 1e9 if gauge else np.nan)


def run(link: Link, count: int, *options: str, gauge: bool = False) -> tuple[Cost, Profile]:
    with tempfile.TemporaryDirectory() as name:
        captures, out = link.repeated(count, Path(name) / "captures"), Path(name) / "out"
        cost = command("run", link.config_path, captures, "--out", out, *options, gauge=gauge)
        profile = Profile.load(out)
    if profile.captures_used != count:
        raise RuntimeError(f"Only {profile.captures_used} of {count} captures were used.")
    return cost, profile


def one_more(link: Link, few: int, many: int, *options: str) -> Cost:
    """The slope between two whole runs. It counts reading, hops, checkpoints and the live profiles."""
    short, long = (run(link, count, *options)[0] for count in (few, many))
    return Cost((long.cpu_s - short.cpu_s) / (many - few), (long.wall_s - short.wall_s) / (many - few))
