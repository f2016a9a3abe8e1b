"""Checkpoints and baselines: atomic, versioned and checksummed. The layout is in docs/wire-format.md."""

import hashlib
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rxdsp import __version__
from rxdsp.errors import RxdspError
from rxdsp.files import atomic_file, read_patiently
from rxdsp.packet import Packet
from rxdsp.transport import wire

CHECKPOINT, BASELINE = "checkpoint.rxdsp", "baseline.rxdsp"
MAGIC, FORMAT_VERSION = b"RXDSP\r\n\x1a", 1
PREAMBLE, LENGTH = struct.Struct("<8sI"), struct.Struct("<Q")
DIGEST_BYTES = 32


@dataclass(frozen=True)
class Counts:
    """Captures whose fate is settled."""

    used: int = 0
    rejected: int = 0
    dropped: int = 0

    @property
    def settled(self) -> int:
        return self.used + self.rejected + self.dropped


@dataclass(frozen=True)
class StoredRun:
    """A run after its first `counts.settled` captures.

    `tables` are the config's, as parse_config takes them, and `state` is the averager's. `journal_bytes` is how
    much of captures.jsonl they cover, and `producers` the last sequence number of each outside producer.
    `incidents` are those that are open, and any change that the history may lack. `dark_captures` counts the
    captures with no signal since the last that was used.
    """

    tables: dict[str, Any]
    state: Packet
    counts: Counts = Counts()
    journal_bytes: int = 0
    producers: dict[str, int] = field(default_factory=dict)
    incidents: list[dict[str, Any]] = field(default_factory=list)
    dark_captures: int = 0


def _write(path: Path, kind: str, fields: dict[str, Any], packet: Packet) -> None:
    digest = hashlib.sha256()
    parts = [PREAMBLE.pack(MAGIC, FORMAT_VERSION)]
    for frame in wire.pack({"kind": kind, "rxdsp_version": __version__, **fields}, packet):
        parts += [LENGTH.pack(len(frame)), frame]
    with atomic_file(path) as stream:
        for part in parts:
            digest.update(part)
            stream.write(part)
        stream.write(digest.digest())


def _frames(content: memoryview) -> list[memoryview]:
    """Check a whole file and cut it into frames."""
    if content[: len(MAGIC)] != MAGIC or len(content) < PREAMBLE.size + DIGEST_BYTES:
        raise ValueError("it is damaged, or was not written by rxdsp")
    version = PREAMBLE.unpack_from(content)[1]
    if version != FORMAT_VERSION:
        raise ValueError(f"it has format version {version}, and rxdsp {__version__} reads {FORMAT_VERSION}")
    if hashlib.sha256(content[:-DIGEST_BYTES]).digest() != content[-DIGEST_BYTES:]:
        raise ValueError("it is damaged or cut short (its checksum does not match)")
    frames, rest = [], content[PREAMBLE.size : -DIGEST_BYTES]
    while rest:
        end = LENGTH.size + LENGTH.unpack_from(rest)[0]
        frames.append(rest[LENGTH.size : end])
        rest = rest[end:]
    return frames


def _read(path: Path, kinds: tuple[str, ...], remedy: str) -> tuple[dict[str, Any], Packet]:
    try:
        first, *arrays = _frames(memoryview(read_patiently(path)))
        header = wire.unpack_header(first)
        if header.get("kind") not in kinds:
            raise ValueError(f"it holds a {header.get('kind')}")
        return header, wire.unpack_packet(header, arrays)
    except (OSError, ValueError, struct.error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise RxdspError(f"Cannot use the {kinds[0]} {path}: {cause}. {remedy}") from None


def write_run(folder: Path, run: StoredRun) -> None:
    fields = {"tables": run.tables, "journal_bytes": run.journal_bytes, "producers": run.producers}
    fields |= {"incidents": run.incidents, "dark_captures": run.dark_captures}
    counts = {"used": run.counts.used, "rejected": run.counts.rejected, "dropped": run.counts.dropped}
    _write(folder / CHECKPOINT, "checkpoint", fields | {"counts": counts}, run.state)


def read_run(folder: Path) -> StoredRun:
    """The checkpoint in a run's folder. Raises RxdspError if it is missing, damaged or from a later release."""
    remedy = "Nothing was changed. Give the --out folder of a run, restore a copy, or start again in a new folder."
    header, state = _read(folder if folder.is_file() else folder / CHECKPOINT, ("checkpoint",), remedy)
    later = {key: header[key] for key in ("incidents", "dark_captures") if key in header}  # Release 0.1 had neither.
    return StoredRun(
        header["tables"], state, Counts(**header["counts"]), header["journal_bytes"], header["producers"], **later
    )


def write_baseline(folder: Path, baseline: Packet) -> None:
    _write(folder / BASELINE, "baseline", {}, baseline)


def read_baseline(path: Path) -> Packet:
    """A stored baseline, or the state of the run in a folder."""
    remedy = f"Set watch.baseline to a {BASELINE} file, or to a run's --out folder, as a path from the config's folder."
    return _read(path / CHECKPOINT if path.is_dir() else path, ("baseline", "checkpoint"), remedy)[1]
