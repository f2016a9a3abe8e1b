"""The secret that lets a run's owner command it. Any user of the host can reach the stream, but not this file."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from rxdsp.files import remove

KEY_FILE = "commands.key"


def _port(address: str) -> str:
    return address.rpartition(":")[2]


def write_key(path: Path, key: str, addresses: Iterable[str]) -> None:
    """In a new file, since one that is there may be open to others."""
    remove(path)
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as stream:
        json.dump({"key": key, "ports": sorted(set(map(_port, addresses)))}, stream)


def read_key(path: Path, address: str) -> str:
    """Empty if this user may not read it, or if it is not for the stream at `address`, which named the `path`."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if path.name == KEY_FILE and path.is_file():
            content = json.loads(path.read_bytes())
            return str(content["key"]) if _port(address) in content["ports"] else ""
    return ""
