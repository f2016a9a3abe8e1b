"""Every baseline that a run has had, in the folder baselines/. None is ever replaced or deleted."""

import hashlib
import time
from pathlib import Path

from rxdsp.errors import RxdspError
from rxdsp.files import read_patiently, write_atomically
from rxdsp.result import BASELINE

KEPT, SUFFIX = "baselines", ".rxdsp"


def kept_names(folder: Path) -> list[str]:
    """The newest first. A name is the time at which it was made, and the start of its content's SHA-256."""
    return sorted((path.stem for path in (folder / KEPT).glob(f"*{SUFFIX}")), reverse=True)


def kept_path(folder: Path, name: str) -> Path:
    if name not in kept_names(folder):
        raise RxdspError(f"The run has no baseline {name!r:.60}. `rxdsp baselines` lists them.")
    return folder / KEPT / f"{name}{SUFFIX}"


def keep(folder: Path, content: bytes, time_unix_s: float) -> None:
    """A baseline or checkpoint file, unless it is kept already."""
    digest = hashlib.sha256(content).hexdigest()[:8]
    if not any(name.endswith(digest) for name in kept_names(folder)):
        (folder / KEPT).mkdir(exist_ok=True)
        name = f"{time.strftime('%Y-%m-%dT%H%M%SZ', time.gmtime(time_unix_s))}-{digest}{SUFFIX}"
        write_atomically(folder / KEPT / name, content)


def keep_file(folder: Path, path: Path) -> None:
    keep(folder, read_patiently(path), path.stat().st_mtime)


def make_current(folder: Path, content: bytes) -> None:
    """Write baseline.rxdsp. The one that is there is kept first, as it may be from a release that kept none."""
    if (current := folder / BASELINE).exists():
        keep_file(folder, current)
    write_atomically(current, content)
    keep_file(folder, current)
