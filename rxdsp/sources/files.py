"""Saved captures as a run's source."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from stat import S_ISREG

from rxdsp.capture import Capture, Shot
from rxdsp.config import Config, parse_config
from rxdsp.errors import ConfigError, RxdspError
from rxdsp.formats.captures import groups, list_captures, stated_rate_hz, without_sigmf_data
from rxdsp.formats.waveforms import Wanted
from rxdsp.sources.skipped import references_in

_COUNTING_S = 5.0  # a progress bar is not worth a longer wait
_PEEK_BYTES = 32e6  # a larger file would hold up the start of a run


class FileSource:
    """Saved captures, flat out or at the pace of their time stamps."""

    live = False

    def __init__(self, config: Config, paths: Sequence[Path]) -> None:
        self._wanted, self._paced = Wanted.of(config.capture, config.signal), config.capture.pace == "recorded"
        files = [file for path in map(Path, paths) for file in _files(path, config)]
        self._files = without_sigmf_data(files)

    @cached_property
    def total(self) -> int | None:
        count, deadline_s = 0, time.monotonic() + _COUNTING_S
        for group in groups(self._files, self._wanted):
            if count and time.monotonic() > deadline_s:
                return None
            count += group.segments
        return count

    def shots(self, stop: threading.Event) -> Iterator[Shot]:
        pace = _Pace(stop)
        for group in groups(self._files, self._wanted):
            stamp = _stamp(group.paths)
            for segment in range(group.segments):
                if stop.is_set():
                    return
                shot = replace(group.shot(segment), stamp=stamp)
                yield pace.hold(shot, group.time_unix_s(segment)) if self._paced else shot


def with_stated_kind(config: Config, paths: Sequence[Path]) -> Config:
    """The config for symbols, if it gives no sample rate and the first file states the symbol rate as its own."""
    capture = config.capture
    if capture.kind or capture.sample_rate_gsps or not (paths := paths or capture.paths):
        return config
    rate_hz = None
    with suppress(RxdspError, OSError):  # The run says what is wrong.
        if (files := _files(Path(paths[0]), config)[:1])[0].stat().st_size < _PEEK_BYTES:
            rate_hz = stated_rate_hz(files[0], Wanted.of(capture, config.signal))
    if not (rate_hz and config.signal.is_symbol_rate(rate_hz)):
        return config
    tables = config.model_dump(mode="json", exclude_unset=True)
    return parse_config(tables | {"capture": tables.get("capture", {}) | {"kind": "symbols"}})


class _Pace:
    """The wait is part of loading, so that a resumed run skips its earlier shots at once."""

    def __init__(self, stop: threading.Event) -> None:
        self._stop = stop
        self._lag_s: float | None = None

    def hold(self, shot: Shot, time_unix_s: float | None) -> Shot:
        def load() -> Capture:
            capture = shot.load()
            if time_unix_s is not None:
                if self._lag_s is None:
                    self._lag_s = time.monotonic() - time_unix_s
                self._stop.wait(max(0.0, time_unix_s + self._lag_s - time.monotonic()))
            return capture

        return replace(shot, load=load)


def _stamp(paths: Sequence[Path]) -> str | None:
    """What changes whenever these files are written. A folder, as a Zarr store is, shows nothing of that."""
    data = [path.with_suffix(".sigmf-data") for path in paths if path.suffix == ".sigmf-meta"]
    with suppress(OSError):
        states = [path.stat() for path in (*paths, *data)]
        if all(S_ISREG(state.st_mode) for state in states):
            return str([(state.st_size, state.st_mtime_ns, state.st_ctime_ns) for state in states])
    return None


def _files(path: Path, config: Config) -> list[Path]:
    """With absolute names, by which a resumed run skips unchanged files from any working folder."""
    if path.is_file():
        return [path.parent.resolve() / path.name]
    path = path.resolve()
    try:
        files = list_captures(path, references_in(path if path.is_dir() else path.parent, config))
    except FileNotFoundError:
        files = []
    except OSError as error:
        raise ConfigError(f"Cannot list {path}: {error.strerror}. Check the path and its permissions.") from None
    if not files and path.is_dir():
        raise ConfigError(
            f"The folder {path} holds no capture files, and its subfolders are not searched. "
            "Name the folder that holds them, or set capture.watch_folder to wait for them."
        )
    if not files:
        raise ConfigError(f"There is no file or folder {path}. Check the path.")
    return files
