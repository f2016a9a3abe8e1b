"""A folder that a scope saves into while the run goes on."""

import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rxdsp.capture import Capture, Shot
from rxdsp.config import Config
from rxdsp.errors import CaptureError, ConfigError
from rxdsp.formats.captures import Group, groups, list_folder
from rxdsp.formats.containers.zarr_store import has_all_chunks
from rxdsp.formats.waveforms import Wanted
from rxdsp.sources.skipped import references_in


@dataclass
class _Seen:
    """A file's size and time stamp, since when it has had them, and when to look inside it next."""

    stamp: tuple[int, int]
    since_s: float
    retry_s: float = 0.0
    taken: bool = False


class WatchedFolder:
    """Takes the files that are there, then each new or overwritten one, once it is whole.

    A file is whole when it has not changed for `settle_s`, reads without error or doubt and has its other channels.
    A Zarr group counts as one file, and must also have all its chunks.
    One that stays unfinished for `patience_s` is given as it is, with its doubt or its reason. The folder is polled,
    because change notifications do not work on the network shares that scopes save to.
    """

    live = True
    total = None

    def __init__(self, config: Config, folder: Path) -> None:
        if not folder.is_dir():
            raise ConfigError(f"capture.watch_folder: there is no folder {folder}. Make it, or correct the path.")
        if config.record.folder and config.record.folder.resolve() == folder.resolve():
            raise ConfigError("record.folder is the watched folder, so each capture would come again. Choose another.")
        self._folder, self._settings, self._wanted = folder, config.capture, Wanted.of(config.capture, config.signal)
        self._config = config
        self._seen: dict[Path, _Seen] = {}

    def shots(self, stop: threading.Event) -> Iterator[Shot]:
        while not stop.is_set():
            for shot in self.poll(time.monotonic()):
                yield shot
                if stop.is_set():
                    return
            stop.wait(min(0.25, self._settings.settle_s / 2))

    def poll(self, now_s: float) -> Iterator[Shot]:
        """The shots that have become whole by this time."""
        self._look(now_s)
        waiting = [path for path, seen in self._seen.items() if not seen.taken]
        if not any(self._due(path, now_s) for path in waiting):
            return
        for group in groups(waiting, self._wanted, list(self._seen)):
            if all(self._due(path, now_s) for path in group.paths):
                yield from self._take(group, now_s)

    def _due(self, path: Path, now_s: float) -> bool:
        return now_s >= max(self._seen[path].since_s + self._settings.settle_s, self._seen[path].retry_s)

    def _look(self, now_s: float) -> None:
        try:
            files = list_folder(self._folder, references_in(self._folder, self._config))
            stamps = {path: _stamp(path) for path in files}
        except OSError:  # a share that has dropped out, or a file renamed just now
            return
        known = {path: seen for path, seen in self._seen.items() if stamps.get(path) == seen.stamp}
        self._seen = {path: known.get(path) or _Seen(stamp, now_s) for path, stamp in stamps.items()}

    def _take(self, group: Group, now_s: float) -> Iterator[Shot]:
        files = [self._seen[path] for path in group.paths]
        first = self._whole(group)
        if first is None and now_s - max(seen.since_s for seen in files) < self._settings.patience_s:
            for seen in files:
                seen.retry_s = now_s + self._settings.settle_s
            return
        for seen in files:
            seen.taken = True
        yield group.shot(0) if first is None else Shot(first.source, lambda: first)
        yield from map(group.shot, range(1, group.segments))

    def _whole(self, group: Group) -> Capture | None:
        """The first capture, if nothing is missing and nothing changed while it was read."""
        if group.is_split and group.lanes < (len(self._settings.channels) or 4):
            return None
        try:
            if stores := [path for path in group.paths if path.is_dir()]:
                if not all(map(has_all_chunks, stores)):
                    return None
                # A shard counts as there from its first chunk on, and may hold many captures.
                if group.segments > 1 and group.shot(group.segments - 1).load().doubt:
                    return None
            capture = group.shot(0).load()
            unchanged = all(_stamp(path) == self._seen[path].stamp for path in group.paths)
            return capture if unchanged and not capture.doubt else None
        except (CaptureError, OSError):
            return None


def _stamp(path: Path) -> tuple[int, int]:
    """The size in bytes and the last change in ns. A Zarr group's own folder shows no change to the chunks below it."""
    if path.is_dir():
        statuses = [inside.stat() for inside in path.rglob("*")]
        return sum(one.st_size for one in statuses), max((one.st_mtime_ns for one in statuses), default=0)
    data = path.with_suffix(".sigmf-data")
    status = (data if path.suffix == ".sigmf-meta" and data.exists() else path).stat()
    return status.st_size, status.st_mtime_ns
