"""Which of a run's profiles enter its history."""

import threading
import time
from contextlib import suppress
from pathlib import Path

from rxdsp.errors import RxdspError
from rxdsp.history.thinning import AFTER, BEFORE
from rxdsp.history.writer import HistoryWriter
from rxdsp.profile import Profile
from rxdsp.result import COPIES, COPY_FILES

MOST_ADOPTED = 160


class Chronicle:
    """Those that are due, and those on either side of a turn of events. For any thread."""

    def __init__(self, history: HistoryWriter) -> None:
        self._history, self._lock = history, threading.Lock()
        self._last: tuple[Profile, float] | None = None
        self._turn: int | None = None

    def on_turn(self, captures_used: int) -> None:
        """An incident has opened or cleared."""
        self._turn = captures_used

    def on_baseline(self, captures_used: int) -> None:
        with self._lock:
            if self._last:
                self._history.add_profile(*self._last)
            self._history.add_baseline(captures_used)

    def add(self, profile: Profile, is_due: bool) -> None:
        with self._lock:
            last, self._last = self._last, (profile, profile.time_unix_s or time.time())
            if (turn := self._turn) is not None and profile.captures_used >= turn:
                self._turn = None
                if last and last[0].captures_used < turn:
                    self._history.add_profile(*last, BEFORE)
                self._history.add_profile(*self._last, AFTER)
            elif is_due:
                self._history.add_profile(*self._last)


def adopt_copies(history: HistoryWriter, folder: Path) -> None:
    """Fill a new history from the copies of profile.json, which is all that release 0.1 kept."""
    copies = sorted((folder / COPIES).glob(COPY_FILES))
    for path in copies[:: len(copies) // MOST_ADOPTED + 1]:
        with suppress(RxdspError, FileNotFoundError):  # A run may be pruning them.
            profile = Profile.load(path)
            history.add_profile(profile, profile.time_unix_s or path.stat().st_mtime)
