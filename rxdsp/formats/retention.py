"""Which recordings stay when their folder has a size limit."""

import json
import re
import threading
from contextlib import suppress
from pathlib import Path

from rxdsp.config.bench import RecordSettings

KEPT = "kept.jsonl"
OURS = re.compile(r"\d{8}T\d{6}-\d{6}-(\d{6,})")
SUFFIXES = ".sigmf-meta", ".sigmf-data"
# An incident is known only once its capture has passed the stages, and by then so many more may be recorded.
IN_FLIGHT = 16


class Retention:
    """The oldest go first: ordinary ones, then those that are kept for an incident, and last the newest few.

    It takes on the recordings of earlier runs in the folder, and touches no file of another name. For any thread.
    """

    def __init__(self, folder: Path, settings: RecordSettings) -> None:
        self._folder, self._settings, self._lock = folder, settings, threading.Lock()
        stems = sorted(path.stem for path in folder.glob(f"*{SUFFIXES[1]}") if OURS.fullmatch(path.stem))
        self._bytes = {stem: self._size(stem) for stem in stems}
        self._kept, self._keep_until = _read_kept(folder / KEPT), -1

    def _size(self, stem: str) -> int:
        return sum(path.stat().st_size for suffix in SUFFIXES if (path := self._folder / (stem + suffix)).exists())

    def add(self, stem: str) -> None:
        with self._lock:
            self._bytes[stem] = self._size(stem)
            self._keep([stem] if _number(stem) <= self._keep_until else [])
        self.make_room()

    def make_room(self) -> None:
        """Come within the limit, if there is one."""
        if self._settings.max_gb:
            with self._lock:
                self._make_room(self._settings.max_gb * 1e9)

    def keep_around(self, number: int) -> None:
        """The captures on either side of this one, also those that are yet to come."""
        if reach := self._settings.keep_captures:
            with self._lock:
                self._keep_until = number + reach
                self._keep([stem for stem in self._newest() if abs(_number(stem) - number) <= reach])

    def _newest(self) -> list[str]:
        return list(self._bytes)[-self._settings.keep_captures - IN_FLIGHT :]

    def _keep(self, stems: list[str]) -> None:
        """The list on disk is for later runs and for people, and is not worth an incident or a run."""
        fresh = [stem for stem in stems if stem not in self._kept]
        self._kept.update(fresh)
        if fresh:
            with suppress(OSError), (self._folder / KEPT).open("a", encoding="utf-8") as stream:
                stream.writelines(json.dumps({"format_version": 1, "capture": stem}) + "\n" for stem in fresh)

    def _make_room(self, limit_bytes: float) -> None:
        over_bytes = sum(self._bytes.values()) - limit_bytes
        if over_bytes <= 0:
            return
        stems = list(self._bytes)
        # Under a tight limit, those that may yet be kept get at most half of the room.
        room = max(int(limit_bytes / self._bytes[stems[-1]] / 2), 1)
        newest = set(self._newest()[-room:])
        for stem in sorted(stems[:-1], key=lambda stem: (stem in newest, stem in self._kept)):
            with suppress(PermissionError):  # One that is open in another program goes later.
                for suffix in SUFFIXES:
                    (self._folder / (stem + suffix)).unlink(missing_ok=True)
                over_bytes -= self._bytes.pop(stem)
            if over_bytes <= 0:
                return


def _number(stem: str) -> int:
    return int(stem.rpartition("-")[2])


def _read_kept(path: Path) -> set[str]:
    """A line that a kill cut short is passed over."""
    with suppress(FileNotFoundError):
        return {match[0] for match in OURS.finditer(path.read_text("utf-8", "replace"))}
    return set()
