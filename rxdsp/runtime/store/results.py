"""Writing a run's profile files and their history."""

import json
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from rxdsp.config.runtime import Runtime
from rxdsp.files import remove, write_atomically
from rxdsp.history.chronicle import Chronicle
from rxdsp.profile import Profile
from rxdsp.result import COPIES, COPY_FILES, HISTORY
from rxdsp.runtime.clock import Every
from rxdsp.runtime.store.folder import writing


class Copies:
    """Copies of profile.json, named by the count of captures used. The oldest make way for the newest."""

    def __init__(self, folder: Path, limit_bytes: float) -> None:
        self._folder, self._limit_bytes = folder, limit_bytes
        self._files = deque((path, path.stat().st_size) for path in sorted(folder.glob(COPY_FILES)))
        self._total_bytes = sum(size for _, size in self._files)

    def add(self, captures_used: int, content: bytes, patient: bool = True) -> None:
        path = self._folder / f"{captures_used:09d}.json"
        while self._files and self._files[-1][0] >= path:  # A killed run had got further than its checkpoint.
            self._remove(-1, patient)
        while self._files and self._total_bytes + len(content) > self._limit_bytes:
            self._remove(0, patient)
        if len(content) <= self._limit_bytes:
            self._folder.mkdir(exist_ok=True)
            write_atomically(path, content, patient)
            self._files.append((path, len(content)))
            self._total_bytes += len(content)

    def _remove(self, place: int, patient: bool) -> None:
        path, size = self._files[place]
        remove(path, patient)  # First, so that a file that is held stays on the list.
        del self._files[place]
        self._total_bytes -= size


class Results:
    def __init__(self, folder: Path, runtime: Runtime, chronicle: Chronicle, log: FilteringBoundLogger) -> None:
        self._folder, self._chronicle, self._log = folder, chronicle, log
        self._copies = Copies(folder / COPIES, runtime.history_mb * 1e6) if runtime.history_mb else None
        self._history_period = Every(runtime.history_s)
        self._locked: set[str] = set()

    def write(self, profile: Profile, png: bytes | None, final: bool) -> None:
        """Without a `png`, the last picture stays."""
        content = json.dumps(profile.to_dict(), allow_nan=False).encode()
        with writing(self._folder):
            self._replace("profile.json", content, final)
            self._replace("profile.csv", profile.to_csv(), final)
            if len(profile.z_km):
                self._keep(profile, content, final)
            if png:
                self._replace("profile.png", png, final)

    def _keep(self, profile: Profile, content: bytes, final: bool) -> None:
        is_due = final or self._history_period.due()
        self._unless_locked(HISTORY, lambda _: self._chronicle.add(profile, is_due), final)
        if self._copies and is_due:
            self._unless_locked(COPIES, partial(self._copies.add, profile.captures_used, content), final)

    def _replace(self, name: str, content: bytes | str, final: bool) -> None:
        self._unless_locked(name, partial(write_atomically, self._folder / name, content), final)

    def _unless_locked(self, name: str, write: Callable[[bool], None], final: bool) -> None:
        """`write` is told whether to wait. A spreadsheet may hold a file for hours, so it is waited for once."""
        try:
            write(final or name not in self._locked)
            self._locked.discard(name)
        except PermissionError:
            if final or name not in self._locked:
                advice = "Close the program that has it open" + (", and repeat with --resume." if final else ".")
                self._log.warning("locked", message=f"{self._folder / name} is out of date: it is locked. {advice}")
            self._locked.add(name)
