"""The hub's sockets: who is connected, whether they may be, and what they have sent."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import zmq

from rxdsp.config.runtime import Runtime
from rxdsp.runtime.observe.logs import Log
from rxdsp.transport import sockets, wire

IN_PROCESS = "inproc://hub"
BAD_CAUSES = ("malformed", "oversized", "version", "unauthorised")
QUEUED_PER_PEER = 16


@dataclass(frozen=True)
class ReplyPath:
    """One connection. A peer that reconnects has a new one, so a loss of messages never goes unnoticed."""

    socket: sockets.Socket
    identity: bytes
    public: bool

    def send(self, frames: list[Any]) -> bool:
        return sockets.send(self.socket, [self.identity, *frames])

    def refuse(self, reason: str) -> None:
        self.send(wire.encode("refused", reason=reason))


class HubSockets:
    """A private socket for the hub's own processes and, if runtime.listen is set, a public one."""

    def __init__(self, stack: ExitStack, runtime: Runtime, in_process: bool) -> None:
        self.bad: Counter[str] = Counter(dict.fromkeys(BAD_CAUSES, 0))
        self.context: sockets.Context = stack.enter_context(zmq.Context())
        self.max_bytes = int(runtime.max_message_mb * 1e6)
        private = sockets.Listener(self._router(), IN_PROCESS if in_process else sockets.ANY_LOOPBACK_PORT)
        self._private = stack.enter_context(closing(private))
        self.private_address, self.public_address = private.address, None
        self._routers, self._monitors = [private.socket], []
        if runtime.listen:
            public = sockets.Listener(self._router(), runtime.listen, runtime.keys, runtime.insecure)
            self.public_address = stack.enter_context(closing(public)).address
            public.socket.linger = 1000  # For the last receipt and the goodbye.
            self._routers.append(public.socket)
            self._monitors.append(stack.enter_context(public.socket.get_monitor_socket(sockets.HANDSHAKE_FAILED)))
            stack.callback(public.socket.disable_monitor)

    def _router(self) -> sockets.Socket:
        socket = sockets.open_socket(self.context, zmq.ROUTER)
        socket.router_mandatory = True
        socket.tcp_keepalive = 1  # Or a host that vanished would hold a connection open for ever.
        socket.rcvhwm = QUEUED_PER_PEER
        # ZeroMQ hangs up on a larger frame without a word to either side, so any that the format allows must pass.
        socket.maxmsgsize = max(2 * self.max_bytes, wire.MAX_FRAME_BYTES + 1024)
        return socket

    @property
    def sockets(self) -> list[sockets.Socket]:
        return [*self._routers, *self._monitors]

    def _frames(self) -> Iterator[tuple[ReplyPath, list[memoryview]]]:
        for socket in self._routers:
            for identity, *frames in sockets.receive(socket):
                yield ReplyPath(socket, bytes(identity), public=socket is not self._private.socket), frames

    def serve(self, handle: Callable[[ReplyPath, wire.WireMessage], None], log: Log) -> None:
        """Pass on every waiting message. One that cannot be read, or that `handle` refuses, is counted and dropped."""
        for path, frames in self._frames():
            try:
                handle(path, wire.decode(frames, self.max_bytes))
            except wire.WireError as error:
                path.refuse(str(error))
                self.count_bad(error.cause, f"Dropped a message: {error}", log)
        for monitor in self._monitors:
            for _ in sockets.monitor_events(monitor):
                self.count_bad("unauthorised", "Refused a client that has no allowed key or is not ZeroMQ", log)

    def count_bad(self, cause: str, message: str, log: Log) -> None:
        self.bad[cause] += 1
        if self.bad[cause].bit_count() == 1:  # Ever more rarely, so that a flood cannot fill the log.
            log.warning("bad_message", cause=cause, count=self.bad[cause], message=f"{message:.500}.")
