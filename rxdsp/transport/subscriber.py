"""The receiving end of the published stream (docs/stream.md)."""

import secrets
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import zmq

from rxdsp.errors import RxdspError
from rxdsp.transport.owner_key import read_key
from rxdsp.transport.sockets import connect, monitor_events
from rxdsp.transport.stream import KINDS, MAX_MESSAGE_BYTES, PREFIX, Health, Message, decode, endpoint, pack

TOPICS = ("profile", "events", "incident", "capture", "health")
QUEUE_MESSAGES = 256
WAKE_S = 0.25  # Windows cannot interrupt a longer wait with Ctrl-C
LINK_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED


class Subscriber:
    """One connection, for one thread. It waits for a run that has not started, and follows one that restarts."""

    def __init__(self, address: str | int, topics: Iterable[str] = KINDS, keys: str | Path | None = None) -> None:
        self.address, topics = endpoint(address), set(topics)
        if unknown := topics - set(KINDS):
            raise RxdspError(f"There is no topic {min(unknown)!r}. Choose from {', '.join(KINDS)}.")
        self.connected = False
        self._run, self._seen, self._key_file = "", dict[str, int](), ""
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XSUB)  # unlike SUB, it can also send commands
        self._socket.rcvhwm, self._socket.maxmsgsize, self._socket.linger = QUEUE_MESSAGES, MAX_MESSAGE_BYTES, 0
        for option, value in {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 5, zmq.TCP_KEEPALIVE_INTVL: 2}.items():
            self._socket.setsockopt(option, value)  # notices a host that vanished without closing the connection
        self._monitor = self._socket.get_monitor_socket(LINK_EVENTS)
        try:
            connect(self._socket, self.address, Path(keys) if keys else None)
        except RxdspError:
            self.close()
            raise
        for topic in [""] if topics == set(KINDS) else [topic for topic in KINDS if topic in topics]:
            self._socket.send(b"\x01" + (PREFIX + topic).encode())

    def receive(self, timeout_s: float) -> Message | None:
        """The next new message, or None after this long. It also brings `connected` up to date."""
        deadline_s = time.monotonic() + timeout_s
        while True:
            ready = self._socket.poll(round(1000 * min(WAKE_S, max(0, deadline_s - time.monotonic()))))
            for event in monitor_events(self._monitor):
                self.connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            message = decode(self._socket.recv_multipart()) if ready else None
            if isinstance(message, Health):
                self._key_file = str(message.key_file)
            if message and self._is_new(message):
                return message
            if time.monotonic() >= deadline_s:
                return None

    def send(self, command: str, **arguments: object) -> str:
        """Send a command to the run last heard from. Returns the id that its Reply will carry.

        It carries the owner's key, if this user can read the file that the last Health named.
        """
        identity, key = secrets.token_hex(8), read_key(Path(self._key_file), self.address)
        content = arguments | {"command": command, "id": identity, "run": self._run, "key": key}
        self._socket.send(f"{PREFIX}command".encode() + pack(content))
        return identity

    def close(self) -> None:
        self._context.destroy(linger=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _is_new(self, message: Message) -> bool:
        """Everyone is sent the latest messages again when someone joins."""
        if message.run != self._run:
            self._run, self._seen = message.run, {}
        if message.sequence <= self._seen.get(message.topic, 0):
            return False
        self._seen[message.topic] = message.sequence
        return True


def subscribe(
    address: str | int,
    topics: str | Iterable[str] = TOPICS,
    *,
    follow: bool = False,
    timeout_s: float | None = None,
    keys: str | Path | None = None,
) -> Iterator[Message]:
    """A run's messages, starting with the latest of each topic.

        for message in rxdsp.subscribe("tcp://127.0.0.1:5556", "profile"):
            print(message.profile.events)

    It ends with the run, or with `follow` waits for the next. RxdspError is raised if nothing at all is heard
    for `timeout_s`; a live run speaks every second. `keys` is a folder from `rxdsp keys`, for another host.
    """
    wanted = {topics} if isinstance(topics, str) else set(topics)
    with Subscriber(address, wanted | {"health"}, keys) as subscriber:
        while True:
            message = subscriber.receive(60 if timeout_s is None else timeout_s)
            if message is None and timeout_s is not None:
                raise RxdspError(
                    f"Nothing from {subscriber.address} for {timeout_s:g} s. Check that a run publishes there."
                )
            if message and message.topic in wanted:
                yield message
            if isinstance(message, Health) and message.ended and not follow:
                return
