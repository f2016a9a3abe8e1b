"""Where each capture is, and where it goes next. It touches no socket and reads no clock.

A worker has at most one capture, so a death is blamed on exactly one. Each attempt at a capture has
its own ticket; whatever comes back under an old ticket is a duplicate, and is dropped.
"""

import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from rxdsp.config.runtime import Runtime
from rxdsp.packet import Packet
from rxdsp.runtime.observe.logs import Log
from rxdsp.runtime.rejection import Rejection
from rxdsp.runtime.worker.watchdog import PATIENCE
from rxdsp.transport import wire
from rxdsp.transport.shared import Lender

SLOWEST_LINK_BYTES_PER_S, SLOWEST_COPY_BYTES_PER_S = 1e6, 1e8


@dataclass(eq=False)
class Peer:
    """A worker. It has an `inbox` if its neighbours can reach it directly, and a `lender` if it shares memory."""

    send: Callable[[list[Any]], bool]
    group: int
    name: str
    instance: str
    inbox: str = ""
    lender: Lender | None = None
    ready: bool = False
    heard_s: float = 0.0
    job: "Job | None" = None

    def tell(self, kind: str, packet: Packet | None = None, **fields: Any) -> bool:
        if packet and self.lender:
            packet, fields["shared"] = self.lender.lend(packet, self.inbox)
        return self.send(wire.encode(kind, packet, **fields))


@dataclass(eq=False)
class Job:
    """A capture in flight. Its data are the hub's `packet`, or with the `holder`, or with the `runner`."""

    number: int
    raw: Packet
    ticket: str = ""
    group: int = 0
    packet: Packet | None = None
    holder: Peer | None = None
    runner: Peer | None = None
    size: int = 0
    moving_since_s: float | None = None
    failures: Counter[int] = field(default_factory=Counter)


@dataclass
class StageCounts:
    """What one group of stages has done. `each_busy_s` shares its time out among them, if there are several."""

    name: str
    done: int = 0
    busy_s: float = 0.0
    restarts: int = 0
    each_busy_s: dict[str, float] = field(default_factory=dict)


class Dispatcher:
    def __init__(
        self,
        layout: list[tuple[str, ...]],
        runtime: Runtime,
        settle: Callable[[int, Packet | Rejection], None],
        log: Log,
    ) -> None:
        """`settle` is called once for each capture, with the last stage's output or the reason for rejecting it."""
        self.stage_counts = [
            StageCounts("+".join(group), each_busy_s=dict.fromkeys(group if len(group) > 1 else (), 0.0))
            for group in layout
        ]
        self.peers: list[Peer] = []
        self.jobs: dict[int, Job] = {}
        self.resent = self.duplicates = 0
        self._runtime, self._settle, self._log = runtime, settle, log

    def ready(self, group: int) -> int:
        return sum(peer.ready and peer.group == group for peer in self.peers)

    def submit(self, number: int, raw: Packet) -> None:
        self.jobs[number] = Job(number, raw)
        self._rewind(self.jobs[number])

    def _rewind(self, job: Job) -> None:
        self._release(job)
        job.ticket, job.group, job.packet, job.size = uuid.uuid4().hex, 0, job.raw, wire.size_bytes(job.raw)

    def _release(self, job: Job) -> None:
        if job.holder:
            job.holder.tell("discard", ticket=job.ticket)
        for peer in filter(None, (job.holder, job.runner)):
            peer.job = None
        job.holder = job.runner = job.moving_since_s = None

    def _finish(self, job: Job, outcome: Packet | Rejection) -> None:
        self._release(job)
        del self.jobs[job.number]
        self._settle(job.number, outcome)

    def dispatch(self, now_s: float) -> None:
        """Move every capture that can move. The oldest goes first, since the average waits for it."""
        for job in self.jobs.values():
            if job.runner or job.moving_since_s is not None:
                continue
            target = self._free_peer(job.group)
            if job.holder and (target or job.group == len(self.stage_counts) or not job.holder.inbox):
                self._forward(job, job.holder, target, now_s)
            elif target:
                job.runner, target.job, job.moving_since_s = target, job, now_s
                target.tell("task", job.packet, ticket=job.ticket, number=job.number)
                job.packet = None

    def _free_peer(self, group: int) -> Peer | None:
        free = [peer for peer in self.peers if peer.group == group and peer.ready and not peer.job]
        return max(free, key=lambda peer: bool(peer.inbox), default=None)

    def _forward(self, job: Job, holder: Peer, target: Peer | None, now_s: float) -> None:
        """Straight to the next stage if both are on this host, and otherwise through the hub."""
        inbox = target.inbox if target and holder.inbox else ""
        if target and inbox:
            job.runner, target.job = target, job
        job.moving_since_s = now_s
        holder.tell("forward", ticket=job.ticket, to=inbox, inboxes=[peer.inbox for peer in self.peers if peer.inbox])

    def on_message(self, peer: Peer, message: wire.WireMessage) -> None:
        job = peer.job
        if not job or job.ticket != message["ticket"] or peer is not self._speaker(job, message.kind):
            self.duplicates += message.kind != "started"
            peer.tell("discard", ticket=message["ticket"])
        elif message.kind == "rejected":
            self._finish(job, Rejection(message["reason"], message["retry"], outage=message["outage"]))
        elif message.kind == "done":
            self._on_done(job, peer, message)
        else:
            self._on_arrival(job, message)

    @staticmethod
    def _speaker(job: Job, kind: str) -> Peer | None:
        """The one peer that may say this about a job now."""
        if kind == "result":
            return None if job.runner else job.holder
        return job.runner if (job.moving_since_s is not None) == (kind == "started") else None

    def _on_arrival(self, job: Job, message: wire.WireMessage) -> None:
        if job.holder:
            job.holder.job = None
        job.holder = job.moving_since_s = None
        if message.kind == "result" and job.group == len(self.stage_counts):
            self._finish(job, message.packet)
        elif message.kind == "result":
            job.packet = message.packet

    def _on_done(self, job: Job, peer: Peer, message: wire.WireMessage) -> None:
        counts = self.stage_counts[peer.group]
        counts.done += 1
        counts.busy_s += message["seconds"]
        if isinstance(each_s := message.header.get("each_s"), dict):
            for name in (name for name in counts.each_busy_s if isinstance(each_s.get(name), float)):
                counts.each_busy_s[name] += each_s[name]
        self._log.info("processed", capture=job.number, stage=counts.name, seconds=round(message["seconds"], 4))
        job.holder, job.runner, job.group, job.size = peer, None, job.group + 1, message["size"]

    def lose(self, peer: Peer, how: str, blame: bool = True) -> None:
        """A worker is gone. Its capture starts again, unless it has had its last attempt."""
        self.peers.remove(peer)
        if job := peer.job:
            # A stage may die on a capture before its word that it has started gets out.
            self._retry(job, peer.group, how, blame and job.runner is peer)

    def _retry(self, job: Job, group: int, how: str, blame: bool) -> None:
        name = self.stage_counts[group].name
        job.failures[group] += blame
        if job.failures[group] >= self._runtime.max_attempts:
            reason = (
                f"Set aside after {job.failures[group]} attempts, in each of which the {name} stage failed on it; "
                f"last, it {how}. Check the free memory, or report this with the capture."
            )
            self._finish(job, Rejection(reason))
            return
        self.resent += 1
        self._log.info("resent", capture=job.number, stage=name, cause=how)
        self._rewind(job)

    def silent_peers(self, now_s: float) -> list[Peer]:
        return [
            peer for peer in self.peers if now_s - peer.heard_s > self._runtime.silence_s + self._in_transit_s(peer)
        ]

    @staticmethod
    def _in_transit_s(peer: Peer) -> float:
        """How long the data that are moving may keep a worker quiet."""
        job = peer.job
        if not job or job.moving_since_s is None:
            return 0.0
        if job.holder is peer:  # A heartbeat from another host queues behind the output that the hub has asked for.
            return 0.0 if peer.inbox else job.size / SLOWEST_LINK_BYTES_PER_S
        # The thread that sends the heartbeats also joins an array that came in parts.
        return job.size / SLOWEST_COPY_BYTES_PER_S if job.size > wire.MAX_FRAME_BYTES else 0.0

    def resend_overdue(self, now_s: float) -> None:
        """The last defence: data that left one living process and never reached the next."""
        for job in list(self.jobs.values()):
            peer = job.runner or job.holder
            if job.moving_since_s is None or not peer:
                continue
            if now_s - job.moving_since_s > PATIENCE * self._runtime.silence_s + job.size / SLOWEST_LINK_BYTES_PER_S:
                self._retry(job, peer.group, "lost it in transit", blame=True)
