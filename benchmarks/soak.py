"""The soak: memory and open files of all processes, over many captures from a source that is always ahead.

    python -m benchmarks.soak

The source is a folder of links to a few simulated captures, which are read far faster than they are processed.
"""

import argparse
import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.small_link import finish, make_link, start, status_of

DISTINCT, PARTS = 20, 5
GROWTH_LIMIT, FILES_LIMIT = 0.05, 2


def measure(hub, out: Path) -> np.ndarray:
    """Rows of captures used, captures in flight, resident MB and open descriptors."""
    rows = []
    while hub.poll() is None:
        time.sleep(0.25)
        status = status_of(hub, out)
        if status and status["state"] == "running":
            with suppress(psutil.NoSuchProcess):
                family = [psutil.Process(hub.pid), *psutil.Process(hub.pid).children()]
                resident_mb, files = sum(p.memory_info().rss for p in family) / 1e6, sum(p.num_fds() for p in family)
                rows += [(status["books"]["used"], status["books"]["in_flight"], resident_mb, files)] * (
                    len(family) > 1
                )
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--captures", type=int, default=1000)
    parser.add_argument("--samples", type=int, default=250_000, help="of each channel")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, out = Path(name), Path(name) / "out"
        make_link(folder, DISTINCT, args.samples)
        for index in range(DISTINCT, args.captures):
            os.link(folder / "captures" / f"{index % DISTINCT + 1}.npy", folder / "captures" / f"{index + 1}.npy")
        hub = start(folder, out)
        try:
            rows = measure(hub, out)
        finally:
            used = finish(hub, out)["captures_used"]
    print("captures      in flight (median, most)   resident MB (median, most)   open files (median, most)")
    medians, size = [], args.captures // PARTS
    for first in range(0, size * PARTS, size):
        part = rows[(rows[:, 0] >= first) & (rows[:, 0] < first + size), 1:]
        medians.append(np.median(part, axis=0))
        columns = "".join(f"{median:20.0f} {most:6.0f}" for median, most in zip(medians[-1], part.max(0), strict=True))
        print(f"{first:5} to {first + size:5}{columns}")
    # The first part loads libraries and fills caches.
    growth, more_files = medians[-1][1] / medians[1][1] - 1, medians[-1][2] - medians[1][2]
    print(f"{used} captures used. From the second part to the last: memory {growth:+.1%}, open files {more_files:+.0f}")
    sys.exit(used != args.captures or bool(growth > GROWTH_LIMIT or more_files > FILES_LIMIT))


if __name__ == "__main__":
    main()
