"""The second half of the PPE stage, which remembers, watches and solves, as the rest of the runtime calls it."""

from functools import partial
from typing import Any, Protocol

from rxdsp.config import Config
from rxdsp.incidents.fault import Fault
from rxdsp.incidents.watch_report import WatchReport
from rxdsp.packet import Packet
from rxdsp.profile import Profile
from rxdsp.runtime.rejection import attempt

AVERAGE = "average"  # Its name in the process list, the status and the log.


class RunningAverage(Protocol):
    """In this process or in another. `rxdsp.monitor.averager` says what the methods do."""

    def open(self, state: Packet | None) -> None:
        """Comes first. Raises ConfigError for a config that cannot give a profile, or a state from another link."""

    def stage_config(self) -> Config:
        """What the stages must run with."""

    def use_baseline(self, baseline: Packet) -> None: ...

    def add(self, packet: Packet) -> WatchReport:
        """CaptureError rejects the capture, and any other error ends the run."""

    def faults(self) -> list[Fault]: ...

    def state(self) -> Packet: ...

    def restart_average(self) -> None: ...

    def as_baseline(self) -> Packet: ...

    def former_baseline(self) -> Packet: ...

    def set_baseline(self) -> None: ...

    def choose_baseline(self, baseline: Packet) -> None: ...


class LocalAverage:
    """The maths is imported by `open`, so only the process that holds the average pays for it."""

    def __init__(self, config: Config) -> None:
        self._config = config

    def open(self, state: Packet | None) -> None:
        from rxdsp.monitor.averager import Averager

        self._averager = Averager(self._config, state)

    def stage_config(self) -> Config:
        return self._averager.config

    def use_baseline(self, baseline: Packet) -> None:
        self._averager.use_baseline(baseline)

    def add(self, packet: Packet) -> WatchReport:
        return attempt("Averaging", partial(self._averager.add, packet))

    def faults(self) -> list[Fault]:
        return self._averager.faults()

    def state(self) -> Packet:
        return self._averager.state()

    def restart_average(self) -> None:
        self._averager.restart_average()

    def as_baseline(self) -> Packet:
        return self._averager.as_baseline()

    def set_baseline(self) -> None:
        self._averager.set_baseline()

    def former_baseline(self) -> Packet:
        return self._averager.former_baseline()

    def choose_baseline(self, baseline: Packet) -> None:
        self._averager.choose_baseline(baseline)

    def snapshot(self) -> Any:
        return self._averager.snapshot()

    def refine(self, snapshot: Any) -> bool:
        return self._averager.refine(snapshot)

    def solve(self, snapshot: Any, rejected: int, final: bool) -> Profile:
        """Safe beside `add`, from one thread. `rejected` counts the captures that the average never saw."""
        profile = self._averager.analyse(snapshot, final)
        profile.captures_rejected = rejected
        return profile
