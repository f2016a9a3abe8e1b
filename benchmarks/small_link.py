"""A short simulated link with small captures, for benchmarks that need many of them through the real stages."""

import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from rxdsp.config import load_config
from rxdsp.sim.source import simulate

CONFIG = """
[signal]
baud_gbd = 64.0
roll_off = 0.1
carrier_thz = 193.4
modulation = "16qam"
reference = "pattern.npy"

[capture]
sample_rate_gsps = 160.0

[ppe]
step_km = 5.0

[[link.spans]]
length_km = 50.0
dispersion_ps_nm_km = 17.0
gamma_per_w_km = 1.3

[simulation]
captures = {captures}
samples = {samples}
pattern_symbols = 8192
launch_dbm = 14.0
snr_db = 25.0
linewidth_hz = 5e3
offset_ghz = 0.4
scope = {{ bits = 8 }}
losses = [{{ z_km = 20.0, loss_db = 2.0, appears_after = {bend_after} }}]
"""


def make_link(folder: Path, captures: int, samples: int = 100_000, bend_after: int = 0) -> None:
    """Write link.toml, its pattern, and captures/1.npy and so on."""
    (folder / "captures").mkdir(parents=True)
    (folder / "link.toml").write_text(CONFIG.format(captures=captures, samples=samples, bend_after=bend_after))
    for number, capture in enumerate(simulate(load_config(folder / "link.toml")).captures, 1):
        np.save(folder / "captures" / f"{number}.npy", capture.samples)


def start(folder: Path, out: Path, *options: str, command: str = "run") -> subprocess.Popen:
    """Start rxdsp on the link. What it prints goes to a .txt file beside `out`."""
    words = [sys.executable, "-m", "rxdsp", command, folder / "link.toml", folder / "captures", "--out", out, *options]
    with out.with_suffix(".txt").open("a") as printed:
        return subprocess.Popen(words, stdout=printed, stderr=printed)


def finish(process: subprocess.Popen, out: Path) -> dict:
    """Wait for a good end, and return the profile."""
    try:
        if process.wait(timeout=600):
            raise RuntimeError(out.with_suffix(".txt").read_text())
    finally:
        process.kill()
    return json.loads((out / "profile.json").read_text())


def status_of(process: subprocess.Popen, out: Path) -> dict | None:
    """The latest status, once this process has written one."""
    with suppress(FileNotFoundError):
        status = json.loads((out / "status.json").read_text())
        if status["pid"] == process.pid:
            return status
    return None


def largest_difference_db(profile: dict, reference: dict) -> float:
    """Infinite if there is no profile, or if a cell is unknown in only one of the two."""
    power, expected = (np.array(p["power_dbm"], float) for p in (profile, reference))
    if not np.isfinite(expected).any() or not np.array_equal(np.isnan(power), np.isnan(expected)):
        return np.inf
    return float(np.nanmax(np.abs(power - expected)))
