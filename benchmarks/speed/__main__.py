"""Time rxdsp beside its baselines. POSIX only. The baselines need 12 GB of memory.

python -m benchmarks.speed [PART ...]
"""

import argparse
import os
import platform
from pathlib import Path

from benchmarks.speed.rows import Rows

PARTS = (
    *("stages", "chain", "lag", "blind", "serial", "ocean", "demo", "plain"),
    *("receiver", "cells", "whole", "blocks", "capture", "start"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all if none is named")
    parser.add_argument("--work", type=Path, default=Path("benchmarks/out/speed"), help="keeps the simulated links")
    for name in ("8dbm", "15dbm", "plain", "ocean"):
        parser.add_argument(f"--{name}", type=Path, metavar="DIR", help="a .toml and captures/*.npy, to use instead")
    parser.add_argument("--baseline-captures", type=int, default=1, choices=range(1, 9), help="time this many of 8")
    parser.add_argument(
        "--beside", type=Path, action="append", default=[], metavar="DIR", help="another checkout to time"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    rows = Rows(arguments.work.resolve(), vars(arguments), arguments.baseline_captures, arguments.beside)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for part in (getattr(rows, name) for name in arguments.parts or PARTS):
        print(part.__doc__, flush=True)
        part()


if __name__ == "__main__":
    main()
