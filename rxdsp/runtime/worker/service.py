"""A stage's side of the conversation with the hub.

One thread computes. The other keeps the sockets, so that a stage that is busy for minutes still says hello.
An output is held until the hub says where it goes: that is the flow control between stages.
"""

import os
import platform
import queue
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import zmq

from rxdsp.config import Config
from rxdsp.errors import CaptureError, RxdspError
from rxdsp.packet import Packet
from rxdsp.runtime.chain import Chain, rejecting
from rxdsp.runtime.clock import Every, WakingClock
from rxdsp.runtime.settings import stage_settings
from rxdsp.transport import sockets, wire
from rxdsp.transport.mailbox import Mailbox

PATIENCE = 4  # Times runtime.silence_s, for which a stage may hold a capture without computing.
LEAST_CPU_SHARE = 0.005  # Heartbeats take less than this, and any computation more.


class Hung(Exception):
    """The computing thread will not come back, so the process must end."""


@dataclass(frozen=True)
class Posting:
    """Where a worker reports. Only one that the hub started has a `slot`, and a `secret` for direct hops."""

    hub: str
    stages: tuple[str, ...]
    slot: str = ""
    secret: str = ""


class Watchdog:
    """Tells a long computation from a hang: a hang uses no CPU, or outlasts runtime.stage_timeout_s."""

    def __init__(self, idle_limit_s: float, limit_s: float) -> None:
        self._idle_limit_s, self._limit_s = idle_limit_s, limit_s
        self._clock, self._task = WakingClock(), ""
        self._began_s = self._progressed_s = self._cpu_s = 0.0

    def check(self, task: str) -> None:
        """Call often, from the thread that does not compute. `task` is empty while there is none."""
        now_s, cpu_s = self._clock.tick(), time.process_time() - time.thread_time()
        if task != self._task or not task:
            self._task, self._began_s = task, now_s
        if now_s == self._began_s or cpu_s > self._cpu_s + LEAST_CPU_SHARE * self._idle_limit_s:
            self._progressed_s, self._cpu_s = now_s, cpu_s
        if now_s - self._progressed_s > self._idle_limit_s:
            raise Hung(f"did no work for {self._idle_limit_s:g} s")
        if now_s - self._began_s > self._limit_s:
            raise Hung(f"took more than {self._limit_s:g} s (runtime.stage_timeout_s)")


class Worker:
    def __init__(self, config: Config, posting: Posting, log: Callable[..., Any] = lambda *_, **__: None) -> None:
        self._config, self._posting, self._log = config, posting, log
        self._identity: dict[str, Any] = {
            "instance": uuid.uuid4().hex,
            "name": f"{platform.node()}:{os.getpid()}",
            "stages": posting.stages,
            "settings": stage_settings(config),
            "slot": posting.slot,
            "inbox": "",
        }
        self._tasks: queue.SimpleQueue[wire.WireMessage | None] = queue.SimpleQueue()
        self._held: dict[str, tuple[int, Packet]] = {}
        self._outlets: dict[str, sockets.Socket] = {}
        self._max_bytes = int(config.runtime.max_message_mb * 1e6)
        self._ready = self._finished = self._greeted = False
        self._current = "warming up"

    def serve(self, context: sockets.Context) -> None:
        """Work until the hub says that the run is over. Raises Hung, or RxdspError if it cannot take part."""
        self._context = context
        with ExitStack() as stack:
            self._mailbox = stack.enter_context(closing(Mailbox()))
            self._hub = stack.enter_context(sockets.open_socket(context, zmq.DEALER))
            self._monitor = stack.enter_context(self._hub.get_monitor_socket(sockets.HANDSHAKE_FAILED))
            stack.callback(self._hub.disable_monitor)
            self._inbox = stack.enter_context(sockets.open_socket(context, zmq.PULL))
            stack.callback(self._close_outlets, [])
            stack.callback(self._tasks.put, None)
            self._open()
            threading.Thread(target=self._compute, name="compute", daemon=True).start()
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
        sockets.connect(self._hub, self._posting.hub, None if self._posting.slot else runtime.keys)
        if self._posting.secret:
            self._inbox.maxmsgsize = max(self._max_bytes, wire.MAX_HEADER_BYTES)
            self._identity["inbox"] = sockets.Listener(self._inbox, sockets.ANY_LOOPBACK_PORT).address

    def _converse(self) -> None:
        runtime = self._config.runtime
        poller = sockets.poller_of(self._hub, self._inbox, self._monitor, self._mailbox.fileno())
        heartbeat = Every(min(runtime.silence_s / 5, 1))
        watchdog = Watchdog(PATIENCE * runtime.silence_s, runtime.stage_timeout_s)
        while not self._finished:
            if heartbeat.due() or not self._greeted:
                self._greet()
            events = dict(poller.poll(200 if self._greeted else 20))
            self._mailbox.deliver()
            for socket in events.keys() & {self._hub, self._inbox}:
                for frames in sockets.receive(socket):
                    self._on_frames(frames, from_hub=socket is self._hub)
            if self._monitor in events:
                self._on_failed_handshake()
            if not self._posting.hub.startswith("inproc:"):  # A thread of the hub cannot be restarted.
                watchdog.check(self._current)

    def _tell(self, kind: str, packet: Packet | None = None, **fields: Any) -> bool:
        return sockets.send(self._hub, wire.encode(kind, packet, **fields))

    def _greet(self) -> None:
        """Every heartbeat is a whole hello, so a hub that has lost or never known this worker needs no more."""
        self._greeted = self._tell("hello", ready=self._ready, **self._identity)

    def _on_failed_handshake(self) -> None:
        advice = "Check that runtime.keys names the folder that `rxdsp keys` made for this host on the hub."
        if any(event & sockets.HANDSHAKE_REFUSED for event in sockets.monitor_events(self._monitor)):
            raise RxdspError(f"The hub at {self._posting.hub} refused this host's key, or the lack of one. {advice}")
        self._log("handshake_failed", message=f"The hub at {self._posting.hub} hung up. {advice}")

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
        elif message.kind == "task" and message.header.get("secret") == self._posting.secret:
            self._accept(message)
        else:
            self._tell("ping", bad="malformed")

    def _accept(self, task: wire.WireMessage) -> None:
        self._tell("started", ticket=task["ticket"])
        self._tasks.put(task)

    def _obey(self, message: wire.WireMessage) -> None:
        match message.kind:
            case "welcome":
                self._held.clear()
                self._max_bytes = message["max_bytes"]
                self._log("joined", hub=self._posting.hub)
            case "task":
                self._accept(message)
            case "forward" if message["ticket"] in self._held:
                self._forward(message["ticket"], message["to"])
                self._close_outlets(message["inboxes"])
            case "discard":
                self._held.pop(message["ticket"], None)
            case "refused":
                raise RxdspError(f"The hub refused this stage: {message['reason']}")
            case "bye":
                self._finished = True

    def _forward(self, ticket: str, inbox: str) -> None:
        number, packet = self._held.pop(ticket)
        if not (inbox and self._posting.secret):
            self._tell("result", packet, ticket=ticket)
            return
        if inbox not in self._outlets:
            self._outlets[inbox] = sockets.open_socket(self._context, zmq.PUSH)
            self._outlets[inbox].reconnect_ivl = -1  # A dead stage's port may go to another program.
            self._outlets[inbox].connect(inbox)
        frames = wire.encode("task", packet, ticket=ticket, number=number, secret=self._posting.secret)
        if not sockets.send(self._outlets[inbox], frames):
            self._outlets.pop(inbox).close()

    def _close_outlets(self, keep: list[str]) -> None:
        for inbox in [inbox for inbox in self._outlets if inbox not in keep]:
            self._outlets.pop(inbox).close()

    def _compute(self) -> None:
        try:
            with rejecting(f"Starting the {'+'.join(self._posting.stages)} stage"):
                chain = Chain(self._posting.stages, self._config)
                chain.warm_up()
        except CaptureError as error:
            self._mailbox.fail(RxdspError(str(error)))
            return
        self._ready, self._current = True, ""
        self._mailbox.post(self._greet)
        while self._process(chain, self._tasks.get()):
            self._current = ""

    def _process(self, chain: Chain, task: wire.WireMessage | None) -> bool:
        if task is None:
            return False
        ticket, number, began_s = task["ticket"], task["number"], time.perf_counter()
        self._current = ticket
        try:
            output = chain.process(task.packet)
            with rejecting("Sending a stage's output"):
                check_size(output, self._max_bytes)
                wire.encode("result", Packet(output.meta))
        except CaptureError as error:
            self._log("rejected", capture=number, reason=str(error))
            self._mailbox.post(self._tell, "rejected", ticket=ticket, reason=str(error))
        else:
            self._mailbox.post(self._hold, ticket, number, output, time.perf_counter() - began_s)
        return True

    def _hold(self, ticket: str, number: int, output: Packet, seconds: float) -> None:
        self._held[ticket] = number, output
        self._log("processed", capture=number, seconds=round(seconds, 4))
        self._tell("done", ticket=ticket, seconds=seconds, size=wire.size_bytes(output))


def check_size(packet: Packet, max_bytes: float) -> None:
    """ZeroMQ would hang up on an oversized message without a word, so the sender checks."""
    if wire.size_bytes(packet) > max_bytes:
        raise CaptureError(
            f"The capture takes {wire.size_bytes(packet) / 1e6:.3g} MB between stages, and runtime.max_message_mb "
            f"is {max_bytes / 1e6:g}. Raise it, or take shorter captures."
        )
