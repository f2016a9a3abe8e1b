"""The thread in which a worker runs its stages."""

import queue
import threading
import time
from dataclasses import dataclass
from typing import Protocol

from rxdsp import outgoing
from rxdsp.config import Config
from rxdsp.errors import CaptureError, RxdspError
from rxdsp.packet import Packet
from rxdsp.runtime.chain import Chain
from rxdsp.runtime.rejection import Rejection, check_size, rejecting
from rxdsp.runtime.worker import loading
from rxdsp.transport import wire
from rxdsp.transport.mailbox import Mailbox
from rxdsp.transport.shared import Lender


@dataclass(frozen=True)
class StageOutput:
    number: int
    packet: Packet
    seconds: float
    each_s: dict[str, float]


class ComputeListener(Protocol):
    """Its methods are called in the thread that owns the mailbox."""

    def on_ready(self) -> None: ...

    def on_output(self, ticket: str, output: StageOutput) -> None: ...

    def on_rejected(self, ticket: str, number: int, rejection: Rejection) -> None: ...


class ComputeThread:
    """`current` names what it is doing, for the watchdog, and is empty while it waits."""

    def __init__(
        self,
        config: Config,
        stages: tuple[str, ...],
        mailbox: Mailbox,
        listener: ComputeListener,
        lender: Lender | None,
    ) -> None:
        self.current, self.max_bytes = "warming up", int(config.runtime.max_message_mb * 1e6)
        self._mailbox, self._listener, self._lender = mailbox, listener, lender
        self._tasks: queue.SimpleQueue[wire.WireMessage | None] = queue.SimpleQueue()
        threading.Thread(target=self._work, args=(config, stages), name="compute", daemon=True).start()

    def submit(self, task: wire.WireMessage) -> None:
        self._tasks.put(task)

    def close(self) -> None:
        self._tasks.put(None)

    def _work(self, config: Config, stages: tuple[str, ...]) -> None:
        try:
            with rejecting(f"Starting the {'+'.join(stages)} stage"):
                chain = Chain(stages, config)
                chain.warm_up()
        except CaptureError as error:
            self._mailbox.fail(RxdspError(str(error)))
            return
        loading.end()
        if self._lender:
            outgoing.allocator.set(self._lender.empty)
        self.current = ""
        self._mailbox.post(self._listener.on_ready)
        while task := self._tasks.get():
            self.current = task["ticket"]
            self._process(chain, task)
            self.current = ""
            del task  # Not to be held in memory through the wait.

    def _process(self, chain: Chain, task: wire.WireMessage) -> None:
        ticket, number, began_s = task["ticket"], task["number"], time.perf_counter()
        try:
            packet = chain.process(task.packet)
            with rejecting("Sending a stage's output"):
                check_size(packet, self.max_bytes)
                wire.encode("result", Packet(packet.meta))
        except CaptureError as error:
            self._mailbox.post(self._listener.on_rejected, ticket, number, Rejection.of(error))
        else:
            output = StageOutput(number, packet, time.perf_counter() - began_s, dict(chain.each_s))
            self._mailbox.post(self._listener.on_output, ticket, output)
