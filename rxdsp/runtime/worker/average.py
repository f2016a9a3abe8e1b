"""The average's side of the conversation with the hub.

One thread keeps the socket, one carries out the hub's requests in order, and two solve. None of them writes a
file: whatever is to be kept goes to the hub, so this process can end at any instant.
"""

import math
import os
import queue
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import asdict
from typing import Any

import zmq

from rxdsp.config import Config
from rxdsp.errors import CaptureError, TransientError
from rxdsp.packet import Packet
from rxdsp.runtime.average import LocalAverage
from rxdsp.runtime.clock import Every
from rxdsp.runtime.rejection import rejecting
from rxdsp.runtime.settings import changed_tables
from rxdsp.runtime.worker import loading
from rxdsp.runtime.worker.solver import Solver
from rxdsp.runtime.worker.watchdog import PATIENCE, Hung, Watchdog
from rxdsp.transport import sockets, wire
from rxdsp.transport.mailbox import Mailbox


class AverageWorker:
    """`slot` tells the hub that this is the process that it started."""

    def __init__(self, config: Config, hub: str, slot: str) -> None:
        self._config, self._hub, self._slot = config, hub, slot
        self._average, self._mailbox = LocalAverage(config), Mailbox()
        self._requests: queue.SimpleQueue[wire.WireMessage | None] = queue.SimpleQueue()
        self._solver: Solver | None = None
        self._current, self._finished = "", False

    def serve(self, context: sockets.Context) -> None:
        """Work until `stop` is called. Raises Hung."""
        with ExitStack() as stack:
            stack.enter_context(closing(self._mailbox))
            self._socket = stack.enter_context(sockets.open_socket(context, zmq.DEALER))
            self._socket.sndhwm = 0  # An answer must never be dropped.
            sockets.connect(self._socket, self._hub)
            stack.callback(self._end_threads)
            threading.Thread(target=self._compute, name="average", daemon=True).start()
            try:
                self._converse()
            except Hung as error:
                self._socket.linger = 1000
                self._tell("stuck", reason=str(error))
                self._mailbox.deliver()
                raise

    def stop(self) -> None:
        """From any thread."""
        self._mailbox.post(setattr, self, "_finished", True)

    def _end_threads(self) -> None:
        self._requests.put(None)
        if self._solver:
            self._solver.close()

    def _converse(self) -> None:
        runtime = self._config.runtime
        poller = sockets.poller_of(self._socket, self._mailbox.fileno())
        heartbeat = Every(min(runtime.silence_s / 5, 1))
        watchdog = Watchdog(PATIENCE * runtime.silence_s, runtime.stage_timeout_s)
        while not self._finished:
            if heartbeat.due():
                self._tell("alive", pid=os.getpid())
            poller.poll(200)
            self._mailbox.deliver()
            for frames in sockets.receive(self._socket):
                self._requests.put(wire.decode(frames, max_header_bytes=math.inf))
                del frames  # Not to be held in memory through the wait.
            if not self._hub.startswith("inproc:"):  # A thread of the hub cannot be restarted.
                watchdog.check(self._current or (self._solver.current if self._solver else ""))

    def _tell(self, kind: str, packet: Packet | None = None, **fields: Any) -> None:
        """From any thread."""
        self._mailbox.post(sockets.send, self._socket, wire.encode(kind, packet, slot=self._slot, **fields))

    def _compute(self) -> None:
        try:
            while request := self._requests.get():
                self._current = f"request at {time.monotonic()}"
                self._take(request)
                self._current = ""
                del request
        except Exception as error:
            self._mailbox.fail(error)

    def _take(self, request: wire.WireMessage) -> None:
        """Each request but `solve` gets exactly one `answer` or `failed`."""
        action = request["action"]
        if action == "solve":
            assert self._solver
            self._solver.offer(**request.packet.meta)
            return
        try:
            if action == "add":  # Its errors are in words already, and their type matters.
                self._tell("answer", watch=asdict(self._average.add(request.packet)), faults=self._faults())
            else:
                with rejecting("Solving the profile" if action == "solve_last" else f"The average's step {action}"):
                    self._tell("answer", self._carry_out(request), faults=self._faults())
        except CaptureError as error:
            self._tell("failed", reason=str(error), retry=isinstance(error, TransientError))

    def _faults(self) -> list[dict[str, Any]]:
        return list(map(asdict, self._average.faults()))

    def _carry_out(self, request: wire.WireMessage) -> Packet | None:
        average = self._average
        match request["action"]:
            case "open":
                average.open(request.packet if request.has_packet else None)
                self._solver = Solver(average, self._tell, self._mailbox.fail)
                loading.end()
                if not self._hub.startswith("inproc:"):  # A thread of the hub could still be loading when that exits.
                    self._solver.prepare_drawing()
            case "solve_last":
                assert self._solver
                return self._solver.solve_last(**request.packet.meta)
            case "use_baseline":
                average.use_baseline(request.packet)
            case "stage_config":
                return Packet(changed_tables(self._config, average.stage_config()))
            case "state":
                return average.state()
            case "restart_average":
                average.restart_average()
            case "as_baseline":
                return average.as_baseline()
            case "former_baseline":
                return average.former_baseline()
            case "choose_baseline":
                average.choose_baseline(request.packet)
            case "set_baseline":
                average.set_baseline()
        return None
