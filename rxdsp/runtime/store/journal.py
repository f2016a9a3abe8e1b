"""captures.jsonl: one line per capture, in order. A resumed run reads it to know what it has had."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from rxdsp.errors import RxdspError


def digest_of(samples: NDArray[Any]) -> str:
    """Names a capture by its first and last samples: their noise makes it unique."""
    ends = samples[..., :2048].tobytes() + samples[..., -2048:].tobytes() if samples.ndim else b""
    return hashlib.blake2b(ends, digest_size=8).hexdigest()


class Seen:
    """What earlier runs in this folder settled. Each entry excuses one capture, so copies still count once each."""

    def __init__(self) -> None:
        self._by_name: dict[str, list[str | None]] = {}
        self._digests: Counter[str | None] = Counter()

    def add(self, source: str, digest: str | None) -> None:
        self._by_name.setdefault(source, []).append(digest)
        self._digests[digest] += 1

    def take_name(self, source: str, unread_only: bool = False) -> bool:
        digests = self._by_name.get(source)
        if not digests or (unread_only and digests[-1]):
            return False
        self._digests[digests.pop()] -= 1
        return True

    def take_digest(self, digest: str) -> bool:
        """Knows a file that was moved, or named from another working folder."""
        if self._digests[digest] <= 0:
            return False
        self._digests[digest] -= 1
        return True


class Journal:
    """The first `kept_bytes` are covered by the checkpoint. Lines after them are `unsaved`, and are cut off."""

    def __init__(self, path: Path, kept_bytes: int, kept_lines: int) -> None:
        self._path, self.size_bytes = path, kept_bytes
        self.seen = Seen()
        self.unsaved: list[dict[str, Any]] = []
        lines = 0
        for end, entry in self._entries():
            if end > kept_bytes:
                self.unsaved.append(entry)
                continue
            lines += 1
            if not (entry.get("dropped") or entry.get("retry")):
                self.seen.add(entry["source"], entry.get("digest"))
        if lines != kept_lines or (kept_bytes and path.stat().st_size < kept_bytes):
            raise RxdspError(
                f"{path} is damaged or was edited: it should list {kept_lines} captures. Without it a capture could "
                "count twice, so nothing was changed. Restore it, or start again in a new folder."
            )

    def _entries(self) -> Iterator[tuple[int, dict[str, Any]]]:
        end = 0
        with suppress(OSError, ValueError), self._path.open("rb") as stream:
            for line in stream:
                end, entry = end + len(line), json.loads(line)
                if not (isinstance(entry, dict) and "source" in entry):
                    return
                yield end, entry

    def open(self) -> None:
        self._stream = self._path.open("ab", buffering=0)
        self._stream.truncate(self.size_bytes)

    def append(self, entry: dict[str, Any]) -> None:
        rest = line = json.dumps(entry, allow_nan=False).encode() + b"\n"
        try:
            while rest:
                rest = rest[self._stream.write(rest) :]
        except OSError:
            self._stream.truncate(self.size_bytes)  # Never leave half a line.
            raise
        self.size_bytes += len(line)

    def sync(self) -> None:
        os.fsync(self._stream.fileno())

    def close(self) -> None:
        self._stream.close()
