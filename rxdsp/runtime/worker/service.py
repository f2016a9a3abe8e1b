"""A stage's side of the conversation with the hub.

This thread keeps the sockets and another computes, so that a stage that is busy for minutes still says hello.
An output is held until the hub says where it goes: that is the flow control between stages.
"""

import os
import platform
import uuid
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import zmq

from rxdsp.config import Config
from rxdsp.errors import RxdspError
from rxdsp.packet import Packet
from rxdsp.runtime.clock import Every
from rxdsp.runtime.rejection import Rejection
from rxdsp.runtime.settings import stage_settings
from rxdsp.runtime.worker.compute import ComputeThread, StageOutput
from rxdsp.runtime.worker.hops import DirectHops
from rxdsp.runtime.worker.watchdog import PATIENCE, Hung, Watchdog
from rxdsp.transport import sockets, wire
from rxdsp.transport.mailbox import Mailbox
from rxdsp.transport.shared import Borrower, GoneError, Lender, can_borrow_from


@dataclass(frozen=True)
class Assignment:
    """Where a worker reports. Only one that the hub started has a `slot`, and a `secret` for direct hops."""

    hub: str
    stages: tuple[str, ...]
    slot: str = ""
    secret: str = ""


class Worker:
    def __init__(self, config: Config, assignment: Assignment, log: Callable[..., Any] = lambda *_, **__: None) -> None:
        self._config, self._assignment, self._log = config, assignment, log
        self._identity: dict[str, Any] = {
            "instance": uuid.uuid4().hex,
            "name": f"{platform.node()}:{os.getpid()}",
            "stages": assignment.stages,
            "settings": stage_settings(config),
            "slot": assignment.slot,
            "inbox": "",
            "shares": bool(assignment.secret) and can_borrow_from(os.getppid()),
        }
        self._lender, self._borrower = Lender() if self._identity["shares"] else None, Borrower()
        self._held: dict[str, StageOutput] = {}
        self._ready = self._finished = self._greeted = False

    def serve(self, context: sockets.Context) -> None:
        """Work until the hub says that the run is over. Raises Hung, or RxdspError if it cannot take part."""
        with ExitStack() as stack:
            self._mailbox = stack.enter_context(closing(Mailbox()))
            self._hub = stack.enter_context(sockets.open_socket(context, zmq.DEALER))
            self._monitor = stack.enter_context(self._hub.get_monitor_socket(sockets.HANDSHAKE_FAILED))
            stack.callback(self._hub.disable_monitor)
            self._hops = stack.enter_context(closing(DirectHops(context, self._assignment.secret, self._lender)))
            self._open()
            self._compute = ComputeThread(self._config, self._assignment.stages, self._mailbox, self, self._lender)
            stack.callback(self._compute.close)
            try:
                self._converse()
            except (Hung, RxdspError) as error:
                self._hub.linger = 1000
                self._tell("stuck" if isinstance(error, Hung) else "fatal", reason=str(error))
                raise

    def stop(self) -> None:
        """From any thread: have `serve` return at its next turn."""
        self._finished = True

    def _open(self) -> None:
        runtime = self._config.runtime
        # What was said to a hub that has gone must not be replayed to the next one.
        self._hub.immediate = True
        # After a cut link, start a new connection instead of waiting out TCP's back-off.
        self._hub.tcp_maxrt = int(runtime.silence_s * 1000)
        self._hub.reconnect_ivl_max = 1000
        sockets.connect(self._hub, self._assignment.hub, None if self._assignment.slot else runtime.keys)
        if self._assignment.secret:
            self._identity["inbox"] = self._hops.listen(int(runtime.max_message_mb * 1e6))

    def _converse(self) -> None:
        runtime = self._config.runtime
        poller = sockets.poller_of(self._hub, self._hops.inbox, self._monitor, self._mailbox.fileno())
        heartbeat = Every(min(runtime.silence_s / 5, 1))
        watchdog = Watchdog(PATIENCE * runtime.silence_s, runtime.stage_timeout_s)
        while not self._finished:
            if heartbeat.due() or not self._greeted:
                self._greet()
            events = dict(poller.poll(200 if self._greeted else 20))
            self._mailbox.deliver()
            for socket in events.keys() & {self._hub, self._hops.inbox}:
                for frames in sockets.receive(socket):
                    self._on_frames(frames, from_hub=socket is self._hub)
            if self._monitor in events:
                self._on_failed_handshake()
            if not self._assignment.hub.startswith("inproc:"):  # A thread of the hub cannot be restarted.
                watchdog.check(self._compute.current)

    def _tell(self, kind: str, packet: Packet | None = None, **fields: Any) -> bool:
        return sockets.send(self._hub, wire.encode(kind, packet, **fields))

    def _greet(self) -> None:
        """Every heartbeat is a whole hello, so a hub that has lost or never known this worker needs no more."""
        self._greeted = self._tell("hello", ready=self._ready, **self._identity)

    def _on_failed_handshake(self) -> None:
        advice = "Check that runtime.keys names the folder that `rxdsp keys` made for this host on the hub."
        if any(event & sockets.HANDSHAKE_REFUSED for event in sockets.monitor_events(self._monitor)):
            raise RxdspError(f"The hub at {self._assignment.hub} refused this host's key, or the lack of one. {advice}")
        self._log("handshake_failed", message=f"The hub at {self._assignment.hub} hung up. {advice}")

    def _on_frames(self, frames: list[memoryview], from_hub: bool) -> None:
        try:
            message = wire.decode(frames)
        except wire.WireError as error:
            if from_hub and error.cause == "version":
                raise RxdspError(f"The hub runs another rxdsp: {error}. Install one release everywhere.") from None
            self._tell("ping", bad=error.cause)
            return
        if from_hub:
            self._obey(message)
        elif self._hops.admits(message):
            self._accept(message)
        else:
            self._tell("ping", bad="malformed")

    def _accept(self, task: wire.WireMessage) -> None:
        if self._assignment.secret:
            try:
                task = replace(task, packet=self._borrower.joined(task.packet, task.header.get("shared", [])))
            except GoneError:  # The hub sees that the sender has ended, and starts the capture again.
                return
        self._tell("started", ticket=task["ticket"])
        self._compute.submit(task)

    def _obey(self, message: wire.WireMessage) -> None:
        match message.kind:
            case "welcome":
                self._held.clear()
                self._compute.max_bytes = message["max_bytes"]
                self._log("joined", hub=self._assignment.hub)
            case "task":
                self._accept(message)
            case "forward" if message["ticket"] in self._held:
                self._forward(message["ticket"], message["to"])
                self._hops.keep_only(message["inboxes"])
            case "discard":
                self._held.pop(message["ticket"], None)
            case "refused":
                raise RxdspError(f"The hub refused this stage: {message['reason']}")
            case "bye":
                self._finished = True

    def _forward(self, ticket: str, inbox: str) -> None:
        output = self._held.pop(ticket)
        if inbox and self._assignment.secret:
            self._hops.send(inbox, output.packet, ticket, output.number)
        else:
            self._tell("result", output.packet, ticket=ticket)

    def on_ready(self) -> None:
        self._ready = True
        self._greet()

    def on_output(self, ticket: str, output: StageOutput) -> None:
        self._held[ticket] = output
        self._log("processed", capture=output.number, seconds=round(output.seconds, 4))
        self._tell(
            "done", ticket=ticket, seconds=output.seconds, each_s=output.each_s, size=wire.size_bytes(output.packet)
        )

    def on_rejected(self, ticket: str, number: int, rejection: Rejection) -> None:
        self._log("rejected", capture=number, reason=rejection.reason)
        self._tell("rejected", ticket=ticket, reason=rejection.reason, retry=rejection.retry, outage=rejection.outage)
