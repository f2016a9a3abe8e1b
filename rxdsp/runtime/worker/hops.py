"""Passing a capture straight to the next stage on the same host, and not through the hub."""

import zmq

from rxdsp.packet import Packet
from rxdsp.transport import sockets, wire
from rxdsp.transport.shared import Lender


class DirectHops:
    """One socket that takes tasks, and one per neighbour that sends them. Only a run's own stages know `secret`.

    With a `lender`, large arrays stay in shared memory.
    """

    def __init__(self, context: sockets.Context, secret: str, lender: Lender | None) -> None:
        self._context, self._secret, self._lender = context, secret, lender
        self.inbox = sockets.open_socket(context, zmq.PULL)
        self._outgoing: dict[str, sockets.Socket] = {}

    def listen(self, max_bytes: int) -> str:
        """Returns the address of the inbox."""
        self.inbox.maxmsgsize = max(max_bytes, wire.MAX_HEADER_BYTES)
        return sockets.Listener(self.inbox, sockets.ANY_LOOPBACK_PORT).address

    def admits(self, message: wire.WireMessage) -> bool:
        return message.kind == "task" and message.header.get("secret") == self._secret

    def send(self, address: str, packet: Packet, ticket: str, number: int) -> None:
        """The hub notices a task that does not arrive, and sends the capture again."""
        if address not in self._outgoing:
            self._outgoing[address] = sockets.open_socket(self._context, zmq.PUSH)
            self._outgoing[address].reconnect_ivl = -1  # A dead stage's port may go to another program.
            self._outgoing[address].connect(address)
        packet, shared = self._lender.lend(packet, address) if self._lender else (packet, [])
        frames = wire.encode("task", packet, ticket=ticket, number=number, secret=self._secret, shared=shared)
        if not sockets.send(self._outgoing[address], frames):
            self._outgoing.pop(address).close()

    def keep_only(self, addresses: list[str]) -> None:
        for address in self._outgoing.keys() - addresses:
            self._outgoing.pop(address).close()
        if self._lender:
            self._lender.keep_only(addresses)

    def close(self) -> None:
        self.keep_only([])
        self.inbox.close()
