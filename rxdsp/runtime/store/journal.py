"""captures.jsonl: one line per capture, in order, within a size limit."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from rxdsp.result import EARLIER_JOURNAL, JOURNAL

NUMBER = re.compile(rb'\{"number": (\d+),')


def _lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """Each whole line, after its capture's number, or 0 if it has none. Parsing it all would take far longer."""
    with suppress(FileNotFoundError), path.open("rb") as stream:
        for line in stream:
            if line.endswith(b"\n"):
                yield int(match[1]) if (match := NUMBER.match(line)) else 0, line


class Journal:
    """The checkpoint covers the first `settled` captures. Lines after them are `unsaved`, and `open` cuts them off.

    It and the one earlier file hold about `limit_bytes` together.
    """

    def __init__(self, folder: Path, settled: int, limit_bytes: float) -> None:
        self._path, self._earlier, self._limit_bytes = folder / JOURNAL, folder / EARLIER_JOURNAL, limit_bytes
        self._size_bytes = 0
        self.unsaved: list[dict[str, Any]] = []
        for number, line in _lines(self._path):
            if number > settled or self.unsaved:
                with suppress(ValueError):
                    self.unsaved.append(json.loads(line))
            elif settled:
                self._size_bytes += len(line)

    def entries(self, after: int, last: int) -> Iterator[dict[str, Any]]:
        """Those of the captures in this range, for as far as none is missing."""
        for number, line in (pair for path in (self._earlier, self._path) for pair in _lines(path)):
            if number == after + 1 <= last:
                try:
                    yield json.loads(line)
                except ValueError:
                    return
                after = number

    def open(self) -> None:
        self._stream = self._path.open("ab", buffering=0)
        self._stream.truncate(self._size_bytes)

    def append(self, entry: dict[str, Any]) -> None:
        rest = line = json.dumps(entry, allow_nan=False).encode() + b"\n"
        try:
            while rest:
                rest = rest[self._stream.write(rest) :]
        except OSError:
            self._stream.truncate(self._size_bytes)  # Never leave half a line.
            raise
        self._size_bytes += len(line)

    def sync(self) -> None:
        os.fsync(self._stream.fileno())

    def make_room(self) -> None:
        """Start a new file if this one is full. Call it only when the checkpoint covers every line."""
        if self._size_bytes >= self._limit_bytes / 2:
            self.close()
            with suppress(PermissionError):  # While another program holds either file, this one goes on growing.
                self._path.replace(self._earlier)
                self._size_bytes = 0
            self.open()

    def close(self) -> None:
        self._stream.close()
