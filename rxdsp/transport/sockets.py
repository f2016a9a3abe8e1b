"""Opening sockets. Any address but loopback needs CURVE with a list of allowed clients, or an opt-out."""

import ipaddress
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85
from zmq.utils.monitor import parse_monitor_message

from rxdsp.errors import ConfigError
from rxdsp.transport.keys import CLIENT_SECRET, HUB_PUBLIC, HUB_SECRET, allowed_keys, read_key
from rxdsp.transport.mailbox import Mailbox

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]
ANY_LOOPBACK_PORT = "tcp://127.0.0.1:0"
HANDSHAKE_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
HANDSHAKE_FAILED = HANDSHAKE_REFUSED | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


def is_loopback(address: str) -> bool:
    if address.startswith("inproc://"):
        return True
    host = address.partition("://")[2].rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def require_protection(address: str, keys: Path | None, insecure: bool, key: str) -> None:
    if not (keys or insecure or is_loopback(address)):
        raise ConfigError(
            f"{key}: {address} is not a loopback address, so it needs keys. Run `rxdsp keys keys` and set "
            'runtime.keys = "keys", or set runtime.insecure = true on a network that you trust.'
        )


def open_socket(context: Context, kind: int) -> Socket:
    """A socket whose unsent messages never hold up the end of the process."""
    socket = context.socket(kind)
    socket.linger = 0
    return socket


class _Authenticator:
    """Answers a context's ZAP requests (ZeroMQ RFC 27). The list is read each time, so edits need no restart."""

    def __init__(self, context: Context, keys: Path) -> None:
        self._keys, self._leave = keys, Mailbox()
        self._socket = open_socket(context, zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        self._thread = threading.Thread(target=self._serve, name="authenticator", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        poller = poller_of(self._socket, self._leave.fileno())
        with self._socket, suppress(zmq.ContextTerminated):
            while self._leave.fileno() not in dict(poller.poll()):
                version, request, _, _, _, mechanism, *credentials = self._socket.recv_multipart()
                name = allowed_keys(self._keys).get(z85.encode(credentials[0]), "") if mechanism == b"CURVE" else ""
                user = name.encode("ascii", "replace")
                self._socket.send_multipart([version, request, b"200" if name else b"400", b"", user, b""])

    def close(self) -> None:
        self._leave.post(lambda: None)
        self._thread.join()
        self._leave.close()


class Listener:
    """Binds a socket; with `keys`, as a CURVE server that admits only the allowed clients.

    A context has room for one authenticator: a second listener with keys names the first as `share`.
    `key` is the config key of the address, for messages.
    """

    def __init__(
        self,
        socket: Socket,
        address: str,
        keys: Path | None = None,
        insecure: bool = False,
        key: str = "runtime.listen",
        share: "Listener | None" = None,
    ) -> None:
        self.socket = socket
        self._authenticator: _Authenticator | None = None
        try:
            require_protection(address, keys, insecure, key)
            if keys:
                socket.curve_secretkey = read_key(keys / HUB_SECRET, "secret")
                socket.curve_server = True
                socket.zap_domain = b"rxdsp"
                self._authenticator = None if share else _Authenticator(socket.context, keys)
            socket.ipv6 = "[" in address
            socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except ConfigError:
            self.close()
            raise
        except zmq.ZMQError as error:
            self.close()
            raise ConfigError(
                f"{key}: cannot listen on {address}: {zmq.strerror(error.errno or 0)}. "
                "Give one of this host's IP addresses, and a port that no other program or run has."
            ) from None
        self.address = socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def close(self) -> None:
        self.socket.close()
        if self._authenticator:
            self._authenticator.close()
            self._authenticator = None


def connect(socket: Socket, address: str, keys: Path | None = None) -> None:
    """Connect, and go on trying while nobody listens. `keys` is a folder made by `rxdsp keys`."""
    try:
        if keys:
            socket.curve_serverkey = read_key(keys / HUB_PUBLIC, "public")
            socket.curve_publickey = read_key(keys / CLIENT_SECRET, "public")
            socket.curve_secretkey = read_key(keys / CLIENT_SECRET, "secret")
        socket.ipv6 = "[" in address
        socket.connect(address)
    except zmq.ZMQError as error:
        raise ConfigError(
            f"Cannot connect to {address}: {zmq.strerror(error.errno or 0)}. Write it as tcp://HOST:PORT."
        ) from None


def poller_of(*readable: Socket | int) -> zmq.Poller:
    poller = zmq.Poller()
    for item in readable:
        poller.register(item, zmq.POLLIN)
    return poller


def send(socket: Socket, frames: list[Any]) -> bool:
    """Queue a message without copying or waiting. False if there is no peer to take it."""
    try:
        socket.send_multipart(frames, zmq.NOBLOCK, copy=False)
    except zmq.ZMQError as error:
        if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
            raise
        return False
    return True


def receive(socket: Socket, most: int = 256) -> Iterator[list[memoryview]]:
    """The messages that are waiting, not copied. It stops at `most`, so that one peer cannot starve the rest."""
    for _ in range(most):
        try:
            yield [frame.buffer for frame in socket.recv_multipart(zmq.NOBLOCK, copy=False)]
        except zmq.Again:
            return


def client_of(frame: zmq.Frame) -> str:
    """The name of the allowed key that its sender proved to hold. Empty on a connection without CURVE."""
    try:
        return str(frame.get("User-Id"))
    except zmq.ZMQError:
        return ""


def monitor_events(monitor: Socket) -> list[int]:
    return [int(parse_monitor_message(list(map(bytes, frames)))["event"]) for frames in receive(monitor)]
