"""Writing a run's profile files and their history."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from rxdsp.config.runtime import Runtime
from rxdsp.files import write_atomically
from rxdsp.history.chronicle import Chronicle
from rxdsp.profile import Profile
from rxdsp.result import HISTORY
from rxdsp.runtime.clock import Every
from rxdsp.runtime.store.folder import writing


class Results:
    def __init__(self, folder: Path, runtime: Runtime, chronicle: Chronicle, log: FilteringBoundLogger) -> None:
        self._folder, self._chronicle, self._log = folder, chronicle, log
        self._history_period = Every(runtime.history_s)
        self._locked: set[str] = set()

    def write(self, profile: Profile, png: bytes | None, final: bool) -> None:
        """Without a `png`, the last picture stays."""
        with writing(self._folder):
            self._replace("profile.json", json.dumps(profile.to_dict(), allow_nan=False), final)
            self._replace("profile.csv", profile.to_csv(), final)
            if len(profile.z_km):
                is_due = final or self._history_period.due()
                self._unless_locked(HISTORY, lambda _: self._chronicle.add(profile, is_due), final)
            if png:
                self._replace("profile.png", png, final)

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
