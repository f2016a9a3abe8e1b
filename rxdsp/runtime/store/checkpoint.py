"""Checkpoints and baselines: atomic, versioned and checksummed. The layout is in docs/wire-format.md."""

import hashlib
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rxdsp import __version__
from rxdsp.capture import SeriesPlace
from rxdsp.errors import RxdspError
from rxdsp.files import atomic_file, read_patiently
from rxdsp.packet import Packet
from rxdsp.result import BASELINE
from rxdsp.transport import wire

CHECKPOINT = "checkpoint.rxdsp"
MAGIC, FORMAT_VERSION = b"RXDSP\r\n\x1a", 2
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

    `tables` are the config's, as parse_config takes them, and `state` is the averager's. `producers` has the last
    capture of each outside producer. `incidents` are those that are open, and any change that the history may lack.
    `outage_signs` is the kind of outage that each capture since the last that was used points to.
    """

    tables: dict[str, Any]
    state: Packet
    counts: Counts = Counts()
    producers: dict[str, SeriesPlace] = field(default_factory=dict)
    incidents: list[dict[str, Any]] = field(default_factory=list)
    outage_signs: list[str] = field(default_factory=list)


def _parts(kind: str, fields: dict[str, Any], packet: Packet) -> list[Any]:
    """The bytes of a file, in pieces, so that its arrays are not copied."""
    digest = hashlib.sha256()
    parts = [PREAMBLE.pack(MAGIC, FORMAT_VERSION)]
    for frame in wire.pack({"kind": kind, "rxdsp_version": __version__, **fields}, packet):
        parts += [LENGTH.pack(len(frame)), frame]
    for part in parts:
        digest.update(part)
    return [*parts, digest.digest()]


def _frames(content: memoryview) -> list[memoryview]:
    """Check a whole file and cut it into frames."""
    if content[: len(MAGIC)] != MAGIC or len(content) < PREAMBLE.size + DIGEST_BYTES:
        raise ValueError("it is damaged, or was not written by rxdsp")
    version = PREAMBLE.unpack_from(content)[1]
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(f"it has format version {version}, and rxdsp {__version__} reads up to {FORMAT_VERSION}")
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
    producers = {
        name: {"series": last.series, "sequence": last.sequence, "has_ended": last.has_ended}
        for name, last in run.producers.items()
    }
    counts = {"used": run.counts.used, "rejected": run.counts.rejected, "dropped": run.counts.dropped}
    fields = {"tables": run.tables, "counts": counts, "producers": producers}
    with atomic_file(folder / CHECKPOINT) as stream:
        stream.writelines(
            _parts("checkpoint", fields | {"incidents": run.incidents, "outage_signs": run.outage_signs}, run.state)
        )


def _from_1(header: dict[str, Any]) -> dict[str, Any]:
    """Version 1 knew no series and one kind of outage, and at first no incidents."""
    return header | {
        "producers": {name: {"series": "", "sequence": last} for name, last in header["producers"].items()},
        "incidents": header.get("incidents", []),
        "outage_signs": ["signal-lost"] * min(header.get("dark_captures", 0), 1000),
    }


def read_run(folder: Path) -> StoredRun:
    """The checkpoint in a run's folder. Raises RxdspError if it is missing, damaged or from a later release."""
    remedy = "Nothing was changed. Give the --out folder of a run, restore a copy, or start again in a new folder."
    header, state = _read(folder if folder.is_file() else folder / CHECKPOINT, ("checkpoint",), remedy)
    header = header if "outage_signs" in header else _from_1(header)
    producers = {name: SeriesPlace(name, **last) for name, last in header["producers"].items()}
    return StoredRun(
        header["tables"], state, Counts(**header["counts"]), producers, header["incidents"], header["outage_signs"]
    )


def baseline_bytes(baseline: Packet) -> bytes:
    """The content of its file."""
    return b"".join(_parts("baseline", {}, baseline))


def baseline_file(path: Path) -> Path:
    """The file that watch.baseline means by `path`."""
    return path / CHECKPOINT if path.is_dir() else path


def read_baseline(path: Path) -> Packet:
    """A stored baseline, or the state of the run in a folder."""
    remedy = f"Set watch.baseline to a {BASELINE} file, or to a run's --out folder, as a path from the config's folder."
    return _read(baseline_file(path), ("baseline", "checkpoint"), remedy)[1]
