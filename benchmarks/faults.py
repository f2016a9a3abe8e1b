"""The fault campaign: kill and freeze real stages and the average, and kill whole runs, at random. POSIX only.

    python -m benchmarks.faults

Each run must end with every capture used once, in order, and with the results of an undisturbed run.
"""

import argparse
import json
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from benchmarks.small_link import finish, largest_difference_db, make_link, start, status_of
from rxdsp.history.reader import HistoryReader
from rxdsp.runtime.average import AVERAGE

KINDS = {"kill a stage": 6, "freeze a stage": 3, "kill the average": 3, "freeze the average": 2, "kill the run": 1}
SHORT_TIMEOUTS = ("--resume", "--set", "runtime.silence_s=2", "--set", "runtime.checkpoint_s=0.3")
LAYOUTS = (
    (),
    ("--set", "runtime.replicas={polarisation=2, ppe=2}"),
    ("--set", "runtime.groups=[['resample', 'dispersion', 'frequency'], ['phase', 'reload', 'ppe']]"),
)
SAMPLES = 270_000  # Enough for every hop of a capture to go through shared memory.
STUCK_S = 300
OF_ONE_RUN = ("id", "incident", "time_created", "time_unix_s")


@dataclass
class Outcome:
    faults: Counter = field(default_factory=Counter)
    resent: int = 0
    difference_db: float = 0.0
    failures: list[str] = field(default_factory=list)


def lines(path: Path) -> list[dict]:
    """A kill may have cut a line of the log short."""
    return [
        json.loads(line) for line in path.read_text().splitlines() if line.endswith("}") and line.count('"time"') < 2
    ]


def anonymous(content):
    """Without what differs between any two runs: the ids and the times of incidents."""
    if isinstance(content, dict):
        return {key: anonymous(value) for key, value in content.items() if key not in OF_ONE_RUN}
    return list(map(anonymous, content)) if isinstance(content, list) else content


def incidents(out: Path) -> list[dict]:
    return anonymous(HistoryReader(out / "history.sqlite").incidents(every_change=True))


def wait_for_capture(hub, out: Path, count: int) -> None:
    deadline_s = time.monotonic() + STUCK_S
    while hub.poll() is None:
        if status := status_of(hub, out):
            taken, *parts = status["books"].values()
            if taken != sum(parts):
                raise RuntimeError(f"The counts do not balance: {status['books']}")
            if (out / "captures.jsonl").read_bytes().count(b"\n") >= count:
                return
        if time.monotonic() > deadline_s:
            raise RuntimeError(f"The run is stuck: {status}")
        time.sleep(0.01)


def living(processes: list[psutil.Process], but: tuple[str, ...] = ()) -> list[psutil.Process]:
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found += [process] * (process.status() not in (psutil.STATUS_ZOMBIE, *but))
    return found


def strike(kind: str, hub, rng: random.Random) -> bool:
    """False if there was nothing left to strike."""
    stages = psutil.Process(hub.pid).children() if hub.poll() is None else []
    victims = living(stages, but=(psutil.STATUS_STOPPED,))
    if kind != "kill the run":
        with suppress(psutil.NoSuchProcess, IndexError):
            victims = [victim for victim in victims if (victim.cmdline()[-1:] == [AVERAGE]) == kind.endswith(AVERAGE)]
            rng.choice(victims).send_signal(signal.SIGKILL if kind.startswith("kill") else signal.SIGSTOP)
            return True
        return False
    if not victims:
        return False
    hub.kill()
    hub.wait()
    deadline_s = time.monotonic() + 10
    while living(stages):
        if time.monotonic() > deadline_s:
            raise RuntimeError(f"Stages outlived their hub: {living(stages)}")
        time.sleep(0.01)
    return True


def disturbed_run(folder: Path, out: Path, options: tuple, kinds: list[str], rng: random.Random, reference: dict):
    """Each fault comes a random instant after a random capture."""
    captures, outcome = reference["captures_used"], Outcome()
    hub = start(folder, out, *options)
    try:
        for kind, count in zip(kinds, sorted(rng.choices(range(captures * 3 // 4), k=len(kinds))), strict=True):
            wait_for_capture(hub, out, count)
            time.sleep(rng.uniform(0, 0.05))
            outcome.faults[kind] += strike(kind, hub, rng)
            if hub.poll() == -signal.SIGKILL:
                hub = start(folder, out, *options)
        profile = finish(hub, out)
    finally:
        hub.kill()
    outcome.resent = sum(entry["event"] == "resent" for entry in lines(out / "log.jsonl"))
    outcome.difference_db = largest_difference_db(profile, reference)
    journal = [(Path(line["source"]).stem, line["accepted"]) for line in lines(out / "captures.jsonl")]
    checks = {
        "not every capture was used once, in order": journal == [(str(n + 1), True) for n in range(captures)],
        "the counts differ": all(profile[key] == reference[key] for key in ("captures_used", "captures_averaged")),
        f"the profile differs, its power by {outcome.difference_db:.2g} dB": anonymous(profile) == anonymous(reference),
        "the incidents differ": incidents(out) == incidents(folder / "undisturbed") != [],
    }
    outcome.failures = [failure for failure, passed in checks.items() if not passed]
    return outcome


def undisturbed_run(folder: Path, captures: int, samples: int = 100_000) -> dict:
    """The bend that appears half-way restarts the average, so that the order of the captures matters."""
    make_link(folder, captures, samples, bend_after=captures // 2)
    reference = finish(start(folder, folder / "undisturbed", "--in-process"), folder / "undisturbed")
    if reference["captures_used"] != captures:
        raise RuntimeError((folder / "undisturbed.txt").read_text())
    return reference


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--faults", type=int, default=200, help="at least this many in all")
    parser.add_argument("--faults-per-run", type=int, default=18)
    parser.add_argument("--captures", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, outcomes, total = random.Random(args.seed), [], Counter()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        reference = undisturbed_run(folder, args.captures, SAMPLES)
        change_count = len(incidents(folder / "undisturbed"))
        while total.total() < args.faults:
            kinds = rng.choices(list(KINDS), list(KINDS.values()), k=args.faults_per_run)
            options = SHORT_TIMEOUTS + LAYOUTS[len(outcomes) % len(LAYOUTS)]
            outcomes.append(disturbed_run(folder, folder / f"run-{len(outcomes)}", options, kinds, rng, reference))
            total += outcomes[-1].faults
            print(f"run {len(outcomes)}: {outcomes[-1]}", flush=True)
    failed = sum(bool(outcome.failures) for outcome in outcomes)
    print(f"{total.total()} faults in {len(outcomes)} runs of {args.captures} captures: {dict(total)}")
    print(f"changes of incidents in each run: {change_count}")
    print(f"captures sent again: {sum(outcome.resent for outcome in outcomes)}; runs that failed: {failed}")
    print(f"largest difference: {max(outcome.difference_db for outcome in outcomes):.2g} dB")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
