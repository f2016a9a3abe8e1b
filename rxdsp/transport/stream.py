"""The messages of the published stream, and their form on the wire (docs/stream.md)."""

import re
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import msgpack
import numpy as np

from rxdsp.errors import ConfigError
from rxdsp.incidents.incident import Incident
from rxdsp.link import Array
from rxdsp.profile import Profile

VERSION = 1
PREFIX = f"rxdsp.{VERSION}."
COMMANDS = ("restart-average", "set-baseline", "use-baseline", "acknowledge")
# A command that changes nothing.
QUESTION = "history"
MAX_MESSAGE_BYTES = 16 << 20


@dataclass(frozen=True, kw_only=True)
class Message:
    """`run` changes whenever the pipeline starts. `sequence` counts each topic's messages from 1."""

    topic: ClassVar[str]
    run: str
    sequence: int
    published_unix_s: float


@dataclass(frozen=True, kw_only=True)
class ProfileUpdate(Message):
    topic = "profile"
    profile: Profile


@dataclass(frozen=True, kw_only=True)
class Events(Message):
    """The tables of the latest profile, without its curves."""

    topic = "events"
    events: list[dict[str, Any]]
    spans: list[dict[str, Any]]
    quality: dict[str, Any] = field(default_factory=dict)
    incidents: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class IncidentChange(Message, Incident):
    topic = "incident"


@dataclass(frozen=True, kw_only=True)
class CaptureReport(Message):
    """A rejected capture has a `reason`, and nothing after it."""

    topic = "capture"
    source: str
    accepted: bool
    reason: str | None = None
    quality: dict[str, Any] = field(default_factory=dict)
    constellation: Array = field(default_factory=lambda: np.empty((0, 0), np.complex64), repr=False)
    spectrum_ghz: Array = field(default_factory=lambda: np.empty(0), repr=False)
    spectrum_db: Array = field(default_factory=lambda: np.empty(0), repr=False)


@dataclass(frozen=True, kw_only=True)
class Health(Message):
    """taken = used + rejected + dropped + in_flight.

    `incidents` are those that are open, and `failures` what the run itself cannot do. `key_file` is the owner's.
    """

    topic = "health"
    state: str
    taken: int = 0
    used: int = 0
    rejected: int = 0
    dropped: int = 0
    in_flight: int = 0
    total: int | None = None
    stages: list[dict[str, Any]] = field(default_factory=list)
    link: str = ""
    incidents: list[dict[str, Any]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    key_file: str = ""

    @property
    def ended(self) -> bool:
        return self.state in ("finished", "stopped", "failed")


@dataclass(frozen=True, kw_only=True)
class Reply(Message):
    """The answer to the command with this `id`. `error` is None if it was carried out. A question gets `content`."""

    topic = "reply"
    id: str
    command: str
    error: str | None = None
    content: dict[str, Any] | None = field(default=None, repr=False)


KINDS: dict[str, type[Message]] = {
    kind.topic: kind for kind in (ProfileUpdate, Events, IncidentChange, CaptureReport, Reply, Health)
}


def pack(content: dict[str, Any]) -> bytes:
    """A file name may hold bytes that are not text; they must not cost the message."""
    return bytes(msgpack.packb(content, unicode_errors="backslashreplace"))


def decode(frames: list[bytes]) -> Message | None:
    """The typed message, or None for one that is malformed or of an unknown topic. Unknown fields are ignored."""
    try:
        topic, body = frames
        kind, content = KINDS[topic.decode().removeprefix(PREFIX)], msgpack.unpackb(body)
        values = {f.name: content[f.name] for f in fields(kind) if f.name in content}
        if kind is ProfileUpdate:
            values["profile"] = Profile.from_dict(values["profile"])
        if values.get("constellation"):
            values["constellation"] = np.array([np.frombuffer(row, "<c8") for row in values["constellation"]])
        values |= {name: np.array(values[name], float) for name in ("spectrum_ghz", "spectrum_db") if name in values}
        message = kind(**values)
    except Exception:  # msgpack alone raises several unrelated types for bad input
        return None
    return message if isinstance(message.run, str) and isinstance(message.sequence, int) else None


def endpoint(address: str | int) -> str:
    """tcp://HOST:PORT, from that, HOST:PORT or a port on this machine."""
    match = re.fullmatch(r"(?:tcp://)?(?:(\[[\da-fA-F:]+\]|[\w.*-]+):)?(\d{1,5}|\*)", str(address).strip())
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise ConfigError(f"{address!r} is not a stream address. Write it as a run prints it: tcp://127.0.0.1:5556")
    return f"tcp://{'127.0.0.1' if match[1] in (None, 'localhost') else match[1]}:{match[2]}"
