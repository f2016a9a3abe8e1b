"""HiSLIP and VICP in front of an emulated instrument: the message-based transports that real scopes use."""

import socketserver
import struct
import threading
from contextlib import contextmanager, suppress
from dataclasses import replace

from rxdsp.instruments.emulator.scpi import Block

PIECE = 3000


class Bridge(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError, struct.error):
            while self.step():
                pass

    def answer(self, message, frame):
        """Sends the reply in several frames. False if the link is to drop."""
        answers, faults = self.server.instrument.execute(message.removesuffix(b"\n")), self.server.faults
        fault = faults.popleft() if faults and any(isinstance(a, Block) for a in answers) else None
        if fault == "short":
            answers = [replace(answers[0], payload=answers[0].payload[:500])]
        reply = b";".join(a.encode() if isinstance(a, Block) else a for a in answers) + b"\n" * bool(answers)
        wire = b"".join(frame(reply[at : at + PIECE], at + PIECE >= len(reply)) for at in range(0, len(reply), PIECE))
        self.wfile.write(wire[: len(wire) // 2] if fault == "disconnect" else wire)
        return fault != "disconnect"


class Vicp(Bridge):
    def step(self):
        _, _, sequence, size = struct.unpack(">BBBxI", self.rfile.read(8))
        return self.answer(
            self.rfile.read(size), lambda data, last: struct.pack(">BBBxI", 0x80 | last, 1, sequence, len(data)) + data
        )


class Hislip(Bridge):
    def step(self):
        def frame(kind, parameter, data=b""):
            return struct.pack(">2sBBIQ", b"HS", kind, 0, parameter, len(data)) + data

        _, kind, _, parameter, size = struct.unpack(">2sBBIQ", self.rfile.read(16))
        payload = self.rfile.read(size)
        if kind == 7:
            return self.answer(payload, lambda data, last: frame(6 + last, parameter, data))
        self.wfile.write({0: frame(1, 0x01000001), 17: frame(18, 0), 15: frame(16, 0, payload)}[kind])
        return True


@contextmanager
def bridge(handler, instrument, faults):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads, server.instrument, server.faults = True, instrument, faults
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
