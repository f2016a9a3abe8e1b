"""Simulated faults through `rxdsp run` to a webhook on loopback. docs/incidents.md has the figures.

python -m benchmarks.incidents [faults] [quiet]
"""

import argparse
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from tests.runtime.webhook import webhook

HEALTHY, FAULTY = 8, 8
CONFIG = """
signal = { baud_gbd = 96, roll_off = 0.1, carrier_thz = 193.4, modulation = "16qam", reference = "pattern.npy" }
link.spans = [{ length_km = 56, dispersion_ps_nm_km = 17, gamma_per_w_km = 1.3, count = 3 }]
ppe.step_km = 2

[simulation]
samples = 1_500_000
sample_rate_gsps = 256
pattern_symbols = 32768
launch_dbm = 10
snr_db = 19
linewidth_hz = 2e4
offset_ghz = 0.8
scope = { bits = 8, clock_ppm = 3 }
"""


@dataclass(frozen=True)
class Case:
    """A table of one of the simulation's lists of faults, and the incident that it must give."""

    key: str
    table: str
    kind: str
    span: int | None = None
    z_km: float | None = None
    size_db: float | None = None
    within_db: float = 0.15


CASES = [
    *(Case("losses", f"z_km={km}, loss_db=0.8,", "loss", n, km, 0.8) for n, km in ((1, 21.3), (2, 88.6), (3, 124.9))),
    *(Case("ageing", f"span={n}, db_per_km=0.025,", "span-loss", n, None, 1.4, 0.3) for n in (1, 2, 3)),
    *(Case("launch_changes", f"span={n}, change_db=1.5,", "amplifier", n, 56 * (n - 1), 1.5) for n in (1, 2, 3)),
    Case("cuts", f"clears_after={HEALTHY + 4},", "signal-lost"),
]


def posts_of(captures: int, *settings: str) -> list[dict]:
    with tempfile.TemporaryDirectory() as name, webhook() as hook:
        (config := Path(name) / "link.toml").write_text(CONFIG)
        settings += (f"simulation.captures={captures}", f"alerts.webhook={hook.url}")
        words = ["run", config, "--out", Path(name) / "out", *(f"--set={setting}" for setting in settings)]
        subprocess.run([sys.executable, "-m", "rxdsp", *words], check=True, capture_output=True)
        return hook.taken


def is_right(case: Case, posts: list[dict]) -> bool:
    if {(post["id"], post["kind"], post["span"]) for post in posts} != {
        (posts and posts[0]["id"], case.kind, case.span)
    }:
        return False
    if case.size_db is None:
        return [post["state"] for post in posts] == ["open", "cleared"]
    last = posts[-1]
    is_placed = abs((last["z_km"] or 0) - (case.z_km or 0)) < 1
    return last["state"] == "open" and is_placed and abs(last["size_db"] - case.size_db) < case.within_db


def faults(args: argparse.Namespace) -> bool:
    verdicts = []
    for seed, case in enumerate(CASES * args.rounds, args.seed):
        fault = f"simulation.{case.key}=[{{{case.table} appears_after={HEALTHY}}}]"
        posts = posts_of(HEALTHY + FAULTY, fault, f"simulation.seed={seed}")
        verdicts.append(is_right(case, posts))
        told = [(post["capture"], post["kind"], post["state"], post["z_km"], post["size_db"]) for post in posts]
        print("right" if verdicts[-1] else "WRONG", case.table, told, flush=True)
    print(f"{sum(verdicts)} of {len(verdicts)} faults gave exactly one right incident")
    return all(verdicts)


def quiet(args: argparse.Namespace) -> bool:
    posts = posts_of(args.captures, f"simulation.seed={args.seed}")
    print(f"{args.captures} healthy captures gave {len(posts)} posts", *(post["text"] for post in posts), sep="\n")
    return not posts


def main() -> None:
    parts = {part.__name__: part for part in (faults, quiet)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="both if none is named")
    parser.add_argument("--rounds", type=int, default=2, help="of the ten faults")
    parser.add_argument("--captures", type=int, default=2000, help="of the healthy run")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    verdicts = [parts[name](args) for name in args.parts or parts]
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
