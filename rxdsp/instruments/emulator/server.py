"""A raw SCPI socket, and the faults that can strike it."""

import re
import socket
import socketserver
import threading
from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

from rxdsp.errors import RxdspError
from rxdsp.instruments.emulator.scpi import Block, EmulatedInstrument

_LINE_BYTES = 1 << 16
_BLOCK_BYTES = 1 << 28


def read_message(stream: BinaryIO) -> bytes | None:
    """Up to the line feed that is not inside a block. None at the end of the stream, or for what is no SCPI."""
    message = stream.readline(_LINE_BYTES)
    if message.startswith((b"GET ", b"POST ", b"OPTIONS ")):  # a web page must not drive the bench
        return None
    if block := re.match(rb"[^#]*,\s*#([1-9])(\d+)", message):
        end = block.start(2) + int(block[1]) + int(block[2][: int(block[1])])
        if end > _BLOCK_BYTES:
            return None
        if len(message) <= end:
            message += stream.read(end - len(message)) + stream.readline(_LINE_BYTES)
    return message[:-1] if message.endswith(b"\n") else None


class _Session(socketserver.StreamRequestHandler):
    server: "Server"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        self.server.sessions.add(self.connection)
        with suppress(OSError, ValueError):
            while (message := read_message(self.rfile)) is not None and self._answer(message):  # type: ignore[arg-type]
                pass
        self.server.sessions.discard(self.connection)

    def _answer(self, message: bytes) -> bool:
        if quick_ack := getattr(socket, "TCP_QUICKACK", None):  # or each command without an answer costs 40 ms
            self.connection.setsockopt(socket.IPPROTO_TCP, quick_ack, 1)
        answers = self.server.instrument.execute(message)
        fault = self.server.next_fault() if any(isinstance(answer, Block) for answer in answers) else None
        if fault == "short":
            answers = [
                replace(a, payload=a.payload[: len(a.payload) // 2]) if isinstance(a, Block) else a for a in answers
            ]
        reply = b";".join(answer.encode() if isinstance(answer, Block) else answer for answer in answers) + b"\n"
        if answers:
            self.wfile.write(reply[: len(reply) // 2] if fault in ("stall", "disconnect") else reply)
        if fault == "stall":
            self.rfile.read()
        return fault not in ("stall", "disconnect")


class Server(socketserver.ThreadingTCPServer):
    """Each name put in `faults` strikes one binary answer, half-way through. None lets one pass."""

    daemon_threads = True
    allow_reuse_address = hasattr(socket, "SO_REUSEPORT")  # on Windows it would share a port that is in use

    def __init__(
        self,
        instrument: EmulatedInstrument,
        port: int,
        faults: deque[str | None] | None = None,
        host: str = "127.0.0.1",
    ) -> None:
        self.instrument, self.faults = instrument, deque() if faults is None else faults
        self.sessions: set[socket.socket] = set()
        try:
            super().__init__((host, port), _Session)
        except OSError as error:
            raise RxdspError(f"Cannot listen on {host}:{port}: {error.strerror}. Change --port or --host.") from None
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    @property
    def address(self) -> str:
        host, port = self.socket.getsockname()
        return f"TCPIP::{socket.gethostname() if host == '0.0.0.0' else host}::{port}::SOCKET"

    def next_fault(self) -> str | None:
        return self.faults.popleft() if self.faults else None

    def close(self) -> None:
        self.shutdown()
        self.server_close()
        for session in list(self.sessions):
            with suppress(OSError):
                session.shutdown(socket.SHUT_RDWR)
