"""An average that outlives its process.

The hub keeps the average's last state, and every change that the average has confirmed since. A new process is
given that state and those changes, and so becomes what the last one was, bit for bit. Its answers to them are
dropped, because the hub has acted on them already: no journal line or incident comes twice.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rxdsp.config import Config
from rxdsp.errors import CaptureError, ConfigError, RxdspError, TransientError
from rxdsp.incidents.fault import Fault
from rxdsp.incidents.watch_report import WatchReport
from rxdsp.packet import Packet
from rxdsp.runtime.average import AVERAGE
from rxdsp.runtime.clock import Every
from rxdsp.runtime.hub.average_process import TURN_MS, AverageFailedError, AverageProcess, ProcessLost
from rxdsp.runtime.observe.logs import Log
from rxdsp.runtime.settings import with_tables
from rxdsp.runtime.store.checkpoint import read_run
from rxdsp.transport import wire
from rxdsp.transport.profiles import DrawnProfile

# Beyond either, a new state replaces the changes. They may grow as large as the state, or it would cost too much.
MOST_CHANGES, MOST_CHANGE_BYTES = 1000, 256e6
SPARE_ATTEMPTS = 8  # Beyond runtime.max_attempts, before a step that keeps failing ends the run.
MOST_SET_ASIDE = 3  # Of captures in a row. More would mean that the state is at fault, and not they.
ASKING_PERIOD_S = 0.1  # Between two requests for a profile that are not urgent.
ADVICE = "Check the free memory, or use a coarser ppe.step_km or a lower ppe.memory_gb."


@dataclass(frozen=True)
class AverageRequest:
    action: str
    packet: Packet | None = None


class SupervisedAverage:
    """A `RunningAverage` whose methods wait for its process, through any restart. It is for one thread at a time.

    `on_profile` is given each profile, and whether it is the last. `ready` is false while the process is replaced.
    `problem` says why no live profile is being solved: they have been given up, or the last one failed.
    """

    def __init__(self, process: AverageProcess, config: Config, folder: Path, log: Log) -> None:
        self.process, self.ready, self.problem = process, False, ""
        self.on_profile: Callable[[DrawnProfile, bool], None] = lambda drawn, final: None
        self._config, self._folder, self._log = config, folder, log
        self._most_losses = config.runtime.max_attempts + SPARE_ATTEMPTS
        self._state: Packet | None = None
        self._opened = self._state_is_saved = False
        self._changes: list[AverageRequest] = []
        self._state_bytes = self._change_bytes = 0
        self._wanted_solve: AverageRequest | None = None
        self._faults: list[Fault] = []
        self._solving = self._is_sent = False
        self._asking = Every(ASKING_PERIOD_S)
        self._losses_while_solving = self._set_aside = 0
        process.on_news = self._on_news

    def open(self, state: Packet | None) -> None:
        self._state = state
        self.stage_config()  # Any request opens the average first.
        self._opened = True

    def stage_config(self) -> Config:
        return with_tables(self._config, self._fetch(AverageRequest("stage_config")).meta)

    def use_baseline(self, baseline: Packet) -> None:
        self._change(AverageRequest("use_baseline", baseline))

    def add(self, packet: Packet) -> WatchReport:
        request, began_s = AverageRequest("add", packet), time.perf_counter()
        answer = self._ask(request)
        self._set_aside = 0
        if answer.kind == "failed":
            raise (TransientError if answer["retry"] else CaptureError)(answer["reason"])
        self.process.counts.done += 1
        self.process.counts.busy_s += time.perf_counter() - began_s
        self._remember(request)
        return WatchReport(**answer["watch"])

    def faults(self) -> list[Fault]:
        """Every answer brings them."""
        return self._faults

    def state(self) -> Packet:
        self._state = self._fetch(AverageRequest("state"))
        self._state_is_saved, self._state_bytes = False, wire.size_bytes(self._state)
        self._changes, self._change_bytes = [], 0
        return self._state

    def on_saved(self) -> None:
        """The checkpoint now holds the last state, which therefore need not stay in memory."""
        self._state, self._state_is_saved = None, True

    def restart_average(self) -> None:
        self._change(AverageRequest("restart_average"))

    def as_baseline(self) -> Packet:
        return self._fetch(AverageRequest("as_baseline"))

    def set_baseline(self) -> None:
        self._change(AverageRequest("set_baseline"))

    def former_baseline(self) -> Packet:
        return self._fetch(AverageRequest("former_baseline"))

    def choose_baseline(self, baseline: Packet) -> None:
        self._change(AverageRequest("choose_baseline", baseline))

    def solve_soon(self, rejected: int, incidents: list[dict[str, Any]], urgent: bool) -> None:
        """Ask for a live profile of the average as it is now, and do not wait for it."""
        self._wanted_solve = AverageRequest(
            "solve", Packet({"rejected": rejected, "incidents": incidents, "urgent": urgent})
        )
        self._is_sent = False
        if urgent or self._asking.due():
            self._send_solve()

    def solve_last(self, rejected: int, incidents: list[dict[str, Any]]) -> None:
        packet = self._fetch(AverageRequest("solve_last", Packet({"rejected": rejected, "incidents": incidents})))
        self.process.dismiss()
        self.on_profile(DrawnProfile.from_packet(packet), True)

    def idle(self, *wake_on: int, wait_ms: int = TURN_MS) -> None:
        """Look after the process for a moment, or until a descriptor is readable."""
        try:
            self.process.turn(*wake_on, wait_ms=wait_ms)
        except ProcessLost:
            self._on_lost()
        if not self.ready:
            self.stage_config()  # Any request restores the average first.
        if not self._solving or (not self._is_sent and self._asking.due()):
            self._send_solve()

    def _send_solve(self) -> None:
        if self.ready and self._wanted_solve and self._losses_while_solving < self._most_losses:
            self.process.tell(self._wanted_solve.action, self._wanted_solve.packet)
            self._solving = self._is_sent = True

    def _on_news(self, message: wire.WireMessage) -> None:
        self._losses_while_solving = 0
        if message.kind == "profile":
            self.problem = ""
            self.on_profile(DrawnProfile.from_packet(message.packet), False)
        else:
            self.problem = f"The profile could not be updated, and the run goes on: {message['reason']}"
            self._log.error("analysis_failed", message=self.problem)

    def _fetch(self, request: AverageRequest) -> Packet:
        answer = self._ask(request)
        if answer.kind == "failed":
            raise RxdspError(answer["reason"])
        return answer.packet

    def _change(self, request: AverageRequest) -> None:
        self._fetch(request)
        self._remember(request)

    def _remember(self, request: AverageRequest) -> None:
        self._changes.append(request)
        self._change_bytes += wire.size_bytes(request.packet) if request.packet else 0
        if len(self._changes) >= MOST_CHANGES or self._change_bytes > max(MOST_CHANGE_BYTES, self._state_bytes):
            try:
                self.state()
            except RxdspError as error:  # The change has been made, so it must not look refused.
                raise AverageFailedError(str(error)) from None

    def _ask(self, request: AverageRequest) -> wire.WireMessage:
        """A new process solves nothing until it has answered, so a second loss is not the solver's doing."""
        attempts, how = 0, ""
        for _ in range(self._most_losses):
            try:
                self._restore()
                attempts += 1
                answer = self.process.ask(request.action, request.packet)
                if "faults" in answer.header:
                    self._faults = [Fault(**fault) for fault in answer["faults"]]
                return answer
            except ProcessLost as lost:
                how = str(lost)
                self._on_lost()
            if request.action == "add" and attempts >= self._config.runtime.max_attempts:
                raise self._setting_aside(attempts, how)
        raise self._failure(f"{self._most_losses} times in a row", how)

    def _setting_aside(self, attempts: int, how: str) -> RxdspError:
        self._set_aside += 1
        if self._set_aside >= MOST_SET_ASIDE:
            return self._failure(f"on {self._set_aside} captures in a row", how)
        return TransientError(
            f"Set aside after {attempts} attempts, in each of which the {AVERAGE} stage failed on it; last, it {how}. "
            "Check the free memory, or report this with the capture. --resume tries it again."
        )

    def _failure(self, when: str, how: str) -> AverageFailedError:
        resume = " The last checkpoint is intact: repeat the command with --resume." if self._opened else ""
        return AverageFailedError(f"The {AVERAGE} stage failed {when}; last, it {how}. {ADVICE}{resume}")

    def _on_lost(self) -> None:
        self._losses_while_solving += self._solving
        if self._solving and self._losses_while_solving == self._most_losses:
            self.problem = (
                f"The {AVERAGE} stage failed {self._most_losses} times in a row before it had solved a profile. "
                f"The run goes on averaging and watching, and solves no profile until it ends. {ADVICE}"
            )
            self._log.error("analysis_failed", message=self.problem)
        self.ready = self._solving = False

    def _restore(self) -> None:
        """Make sure of a process that holds the average. Raises ProcessLost."""
        self.process.await_start()
        if self.ready:
            return
        for request in (AverageRequest("open", self._last_state()), *self._changes):
            answer = self.process.ask(request.action, request.packet)
            if answer.kind == "failed" and not self._opened:
                raise ConfigError(answer["reason"])
            if answer.kind == "failed":  # It worked before, so without it this would be another average.
                self.process.abandon(f"could not be restored ({answer['reason'].rstrip('.')})")
        self.ready = True

    def _last_state(self) -> Packet | None:
        try:
            return read_run(self._folder).state if self._state_is_saved else self._state
        except RxdspError as error:
            raise AverageFailedError(f"The {AVERAGE} stage cannot be restarted. {error}") from None
