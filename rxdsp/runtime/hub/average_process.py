"""The process that holds the average: starting it, asking it, and noticing when it dies or falls silent."""

import math
import threading
import uuid
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import NoReturn

import zmq

from rxdsp import cores
from rxdsp.config import Config
from rxdsp.errors import RxdspError
from rxdsp.packet import Packet
from rxdsp.runtime.average import AVERAGE
from rxdsp.runtime.clock import WakingClock
from rxdsp.runtime.hub.dispatcher import StageCounts
from rxdsp.runtime.hub.supervisor import Supervisor
from rxdsp.runtime.observe.logs import Log
from rxdsp.runtime.worker.average import AverageWorker
from rxdsp.transport import sockets, wire

IN_PROCESS = "inproc://average"
TURN_MS = 100
# A runtime.stage_timeout_s that suits one capture would cut short building G, or the last solve.
LEAST_TIMEOUT_S = 3600.0


class ProcessLost(Exception):
    """The process has ended in the way that the message says, and an empty one will take its place."""


class AverageFailedError(RxdspError):
    """The run cannot go on, because its average cannot."""


def _with_time_to_solve(config: Config) -> Config:
    timeout_s = max(config.runtime.stage_timeout_s, LEAST_TIMEOUT_S)
    return config.model_copy(update={"runtime": config.runtime.model_copy(update={"stage_timeout_s": timeout_s})})


class AverageProcess:
    """It has a socket of its own, and is for one thread at a time. Any thread may look at `counts` and `pids`.

    `on_news` is given the messages that answer no request. With `in_process`, a thread stands in for the process.
    """

    def __init__(self, stack: ExitStack, config: Config, context: sockets.Context, in_process: bool, log: Log) -> None:
        self.counts = StageCounts(AVERAGE)
        self.on_news: Callable[[wire.WireMessage], None] = lambda message: None
        self._silence_s, self._log = config.runtime.silence_s, log
        self._socket = sockets.open_socket(context, zmq.ROUTER)
        self._socket.maxmsgsize = wire.MAX_FRAME_BYTES
        listener = sockets.Listener(self._socket, IN_PROCESS if in_process else sockets.ANY_LOOPBACK_PORT)
        stack.enter_context(closing(listener))
        layout: list[tuple[str, ...]] = [] if in_process else [(AVERAGE,)]
        supervisor = Supervisor(_with_time_to_solve(config), listener.address, layout, cores.thread_count())
        self.supervisor = stack.enter_context(closing(supervisor))
        self._identity: bytes | None = None
        self._clock, self._heard_s = WakingClock(), 0.0
        self._thread: threading.Thread | None = None
        self._thread_slot, self._interrupted = uuid.uuid4().hex, False
        if in_process:
            self._start_thread(stack, config, context)

    def _start_thread(self, stack: ExitStack, config: Config, context: sockets.Context) -> None:
        worker = AverageWorker(config, IN_PROCESS, self._thread_slot)
        self._thread = threading.Thread(target=worker.serve, args=(context,), name="average socket", daemon=True)
        self._thread.start()
        stack.callback(self._thread.join)  # It must close its own socket before the context is closed.
        stack.callback(worker.stop)

    @property
    def pids(self) -> list[int]:
        return [pid for child in self.supervisor.children if (pid := child.pid)]

    @property
    def processes(self) -> int:
        return 1 if self._thread else len(self.pids)

    def await_start(self) -> None:
        """Raises ProcessLost, also for a process that has died since the last turn."""
        self.turn(wait_ms=0)
        while not self._identity:
            self.turn()

    def tell(self, action: str, packet: Packet | None = None) -> None:
        sockets.send(self._socket, [self._identity, *wire.encode("request", packet, action=action)])

    def ask(self, action: str, packet: Packet | None = None) -> wire.WireMessage:
        """Returns an `answer` or a `failed` message, however long that takes. Raises ProcessLost."""
        self.tell(action, packet)
        while not (answer := self.turn()):
            pass
        return answer

    def abandon(self, how: str) -> NoReturn:
        """End a process that cannot be trusted, and raise ProcessLost."""
        self._kill(how)
        while True:
            self.turn()

    def _kill(self, how: str) -> None:
        for child in self.supervisor.children:
            child.kill(how)

    def interrupt(self) -> None:
        """From any thread: have every turn from now on raise AverageFailedError."""
        self._interrupted = True

    def dismiss(self) -> None:
        self.supervisor.close()

    def turn(self, *wake_on: int, wait_ms: int = TURN_MS) -> wire.WireMessage | None:
        """Wait a moment, or until a descriptor is readable. Returns an answer if one came. Raises ProcessLost."""
        if self._interrupted:
            raise AverageFailedError("The run is ending.")
        sockets.poller_of(self._socket, *wake_on).poll(wait_ms)
        self._clock.tick()
        for identity, *frames in sockets.receive(self._socket):
            with suppress(wire.WireError):  # Any program on this host can reach the port.
                message = wire.decode(frames, max_header_bytes=math.inf)
                if self._admits(bytes(identity), message) and self._is_answer(message):
                    return message
        self._supervise()
        return None

    def _admits(self, identity: bytes, message: wire.WireMessage) -> bool:
        slot = message.header.get("slot")
        child = self.supervisor.child(slot)
        if not (child or slot == self._thread_slot):
            return False  # From a process that has been replaced.
        if not self._identity and message.kind == "alive":
            self._identity = identity
            if child:
                child.join(message["pid"])
                child.failed_starts = 0
        if identity != self._identity:  # A request or its answer may have been lost.
            self._kill("lost its connection")
            return False
        self._heard_s = self._clock.now_s
        return True

    def _is_answer(self, message: wire.WireMessage) -> bool:
        if message.kind == "stuck":
            self._kill(message["reason"])
        elif message.kind in ("profile", "unsolved"):
            self.on_news(message)
        return message.kind in ("answer", "failed")

    def _supervise(self) -> None:
        now_s, silent_s = self._clock.now_s, self._clock.now_s - self._heard_s
        if self._thread and not self._thread.is_alive():
            raise AverageFailedError("The average's thread failed. Repeat with --resume, without --in-process.")
        try:
            endings = [how for _, how in self.supervisor.tend(now_s)]
        except RxdspError as error:
            raise AverageFailedError(str(error)) from None
        for how in endings:
            self._identity = None
            self.counts.restarts += 1
            message = f"The {AVERAGE} stage {how}, and is being restarted."
            self._log.warning("restarting", stage=AVERAGE, cause=how, message=message)
            raise ProcessLost(how)
        for child in self.supervisor.children if self._identity and silent_s > self._silence_s else ():
            if not self.supervisor.excuses(child, silent_s, now_s):
                self._kill(f"was silent for {self._silence_s:g} s")
