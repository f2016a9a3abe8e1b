"""The publishing end of the stream (docs/stream.md)."""

import secrets
import threading
import time
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import msgpack
import numpy as np
import zmq

from rxdsp.config.publishing import Publish
from rxdsp.packet import Packet
from rxdsp.profile import Profile
from rxdsp.result import plain
from rxdsp.transport.owner_key import KEY_FILE, write_key
from rxdsp.transport.sockets import ANY_LOOPBACK_PORT, Listener, client_of, is_loopback
from rxdsp.transport.stream import COMMANDS, KINDS, PREFIX, QUESTION, endpoint, pack

QUEUE_MESSAGES = 256  # for each subscriber; beyond it, that subscriber alone loses messages
MAX_REQUEST_BYTES = 4096
LISTEN_S = 0.025
LINGER_MS = 500
NOT_THE_OWNER = (
    f"Only the run's owner may command it. Be the user who can read {KEY_FILE} in its folder, or hold a key from "
    "`rxdsp keys`."
)


@dataclass(frozen=True)
class Command:
    """`door` says who sent it, and by what right. One with a `refusal` must not be carried out."""

    name: str
    id: str
    arguments: dict[str, Any] = field(default_factory=dict)
    door: str = ""
    refusal: str = ""


class Publisher:
    """Publishes a run. No method waits for a subscriber, and any thread may call them.

        with Publisher(config.publish, config.runtime.keys, config.runtime.insecure) as publisher:
            publisher.give_key(path)                     # to the owner, whose commands must carry it
            publisher.profile(profile)                   # after each analysis, and the final one
            publisher.incident(incident)                 # each change, as a dict
            publisher.accepted(source, packet)           # with the ppe stage's output
            publisher.rejected(source, reason)
            publisher.health("running", counts, stages)   # once per second, also when idle; "finished" last of all
            for command in publisher.commands():         # on each turn of the loop
                ...                                      # command.name is one of COMMANDS, or the QUESTION
                publisher.reply(command, error=None)

    `local_address` is always a plain loopback endpoint, for the run's own dashboard. A `publish.address` beyond
    loopback follows the rule of `rxdsp.transport.sockets`: it needs `keys` or `insecure`.
    """

    def __init__(self, settings: Publish, keys: Path | None = None, insecure: bool = False) -> None:
        self.run = secrets.token_hex(8)
        self._obeys, self._key, self._key_file = settings.commands, secrets.token_hex(16), ""
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._listeners: list[Listener] = []
        self._socket.sndhwm, self._socket.maxmsgsize, self._socket.linger = QUEUE_MESSAGES, MAX_REQUEST_BYTES, LINGER_MS
        self._socket.setsockopt(zmq.XPUB_VERBOSE, 1)  # or a second subscriber to a topic would go unnoticed
        self._socket.setsockopt(zmq.TCP_KEEPALIVE, 1)
        try:
            self.local_address, self.address = self._listen(endpoint(settings.address or "*"), keys, insecure)
        except BaseException:
            self._release()
            raise
        self._latest: dict[str, list[bytes]] = {}
        self._counts: Counter[str] = Counter()
        self._commands: deque[Command] = deque(maxlen=QUEUE_MESSAGES)
        self._lock, self._closing = threading.RLock(), threading.Event()
        # A thread of its own greets newcomers even while the caller is busy for seconds.
        self._thread = threading.Thread(target=self._attend, name="publisher", daemon=True)
        self._thread.start()

    def give_key(self, path: Path) -> None:
        """Write it where only this user can read it. `health` tells subscribers where that is."""
        write_key(path, self._key, (self.local_address, self.address))
        self._key_file = str(path)

    def profile(self, profile: Profile) -> None:
        content = profile.to_dict()
        self._publish("profile", {"profile": content})
        tables = "events", "spans", "quality", "incidents"
        self._publish("events", {table: content[table] for table in tables})

    def incident(self, incident: Mapping[str, Any]) -> None:
        self._publish("incident", dict(incident))

    def accepted(self, source: str, packet: Packet) -> None:
        content = {"source": source, "accepted": True, "quality": plain(packet.meta.get("quality", {}))}
        content |= {name: plain(packet.arrays.get(name, [])) for name in ("spectrum_ghz", "spectrum_db")}
        if "constellation" in packet.arrays:
            content["constellation"] = [row.tobytes() for row in np.asarray(packet.arrays["constellation"], "<c8")]
        self._publish("capture", content)

    def rejected(self, source: str, reason: str) -> None:
        self._publish("capture", {"source": source, "accepted": False, "reason": reason})

    def health(self, state: str, figures: Mapping[str, Any], stages: Sequence[Mapping[str, Any]]) -> None:
        """`state` is starting, running or finishing, and at the end finished, stopped or failed.

        `figures` has taken, used, rejected, dropped, in_flight, total (None if unknown), link, incidents and failures.
        Each stage has name, rate_hz (captures per second, lately), backlog (captures waiting or in work), restarts,
        and its counts of processes and of those that are ready.
        """
        with self._lock:
            self._greet()  # first, or a newcomer could see the end of a run before its last profile
        content = {"state": state, **figures, "key_file": self._key_file}
        self._publish("health", plain({**content, "stages": [dict(stage) for stage in stages]}))

    def commands(self) -> list[Command]:
        """The commands that have arrived since the last call. Answer each with `reply`, a refused one too."""
        with self._lock:
            return [self._commands.popleft() for _ in range(len(self._commands))]

    def reply(self, command: Command, error: str | None = None) -> None:
        self._publish("reply", {"id": command.id, "command": command.name, "error": error})

    def answer(self, question: Command, content: dict[str, Any]) -> None:
        """It may be large, so it is not sent again to each newcomer."""
        self._publish("reply", {"id": question.id, "command": question.name, "content": content}, repeated=False)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        if self._key_file:
            with suppress(OSError):  # It opens nothing any more.
                Path(self._key_file).unlink()
        with self._lock:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _release(self) -> None:
        self._socket.close()
        for listener in self._listeners:
            listener.close()
        self._context.term()

    def _listen(self, address: str, keys: Path | None, insecure: bool) -> tuple[str, str]:
        """Security options apply to later binds only, so the loopback endpoint stays plain."""
        local = address if is_loopback(address) else ANY_LOOPBACK_PORT
        self._listeners.append(Listener(self._socket, local, key="publish.address"))
        if local != address:
            self._listeners.append(Listener(self._socket, address, keys, insecure, key="publish.address"))
        return self._listeners[0].address, self._listeners[-1].address

    def _publish(self, topic: str, content: dict[str, Any], repeated: bool = True) -> None:
        with self._lock:
            if self._socket.closed:
                return
            self._counts[topic] += 1
            envelope = {"run": self.run, "sequence": self._counts[topic], "published_unix_s": time.time()}
            frames = [(PREFIX + topic).encode(), pack(content | envelope)]
            self._latest |= {topic: frames} if repeated else {}
            self._socket.send_multipart(frames)

    def _attend(self) -> None:
        while not self._closing.wait(LISTEN_S):
            with self._lock:
                self._greet()

    def _greet(self) -> None:
        """Take in commands, and send the latest message again on each topic that someone has just asked for."""
        prefixes = []
        for _ in range(QUEUE_MESSAGES):
            if self._socket.closed or not self._socket.poll(0):
                break
            frame = self._socket.recv(copy=False)
            request = frame.bytes
            if request.startswith(b"\x01"):
                prefixes.append(request[1:])
            elif request.startswith(marker := f"{PREFIX}command".encode()):
                self._take_command(request.removeprefix(marker), client_of(frame))
        for frames in (self._latest[topic] for topic in KINDS if topic in self._latest):
            if frames[0].startswith(tuple(prefixes)):
                self._socket.send_multipart(frames)

    def _take_command(self, body: bytes, client: str) -> None:
        try:
            content = msgpack.unpackb(body)
            command, run = Command(str(content["command"]), str(content["id"]), content), content["run"]
        except Exception:  # msgpack alone raises several unrelated types for bad input
            return
        if run != self.run:
            self.reply(command, "That command was meant for an earlier run.")
        elif command.name == QUESTION:
            self._commands.append(command)
        elif command.name not in COMMANDS:
            self.reply(command, f"Unknown command. Use {', '.join(COMMANDS)} or {QUESTION}.")
        else:
            self._commands.append(self._judged(command, client))

    def _judged(self, command: Command, client: str) -> Command:
        """Only a sender with a right to command is believed about the way that it came, its `via`."""
        has_key = secrets.compare_digest(str(command.arguments.get("key")).encode(), self._key.encode())
        via = f"{command.arguments.get('via') or 'a program'!s:.200}"
        if has_key or client:
            door = f"{via}, with " + ("the owner's key" if has_key else f"the client key {client}")
        else:
            door = "the stream, with no key"
        if not self._obeys:
            return replace(command, door=door, refusal="This run takes no commands, because publish.commands is false.")
        is_allowed = has_key or client or self._obeys == "anyone"
        return replace(command, door=door, refusal="" if is_allowed else NOT_THE_OWNER)
