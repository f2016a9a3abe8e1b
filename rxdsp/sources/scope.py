"""A scope as a run's source: one shot ahead of the DSP, and back on its feet after any failure of the link."""

import queue
import re
import sys
import threading
import time
from collections.abc import Iterator
from datetime import UTC, datetime

import structlog
from structlog.typing import FilteringBoundLogger

from rxdsp.capture import Capture, Shot
from rxdsp.config.bench import ScopeSettings
from rxdsp.errors import CaptureError, RxdspError
from rxdsp.instruments.address import require_visa
from rxdsp.instruments.keysight import Keysight
from rxdsp.instruments.lecroy import LeCroy
from rxdsp.instruments.scope import ScopeDriver
from rxdsp.instruments.tektronix import Tektronix
from rxdsp.instruments.visa import Connection, InstrumentError, SettingError

_DRIVERS: dict[str, type[ScopeDriver]] = {"keysight": Keysight, "tektronix": Tektronix, "lecroy": LeCroy}
_IDENTITIES = {
    # Not InfiniiVision (DSO-X 3034A), whose formats are numbered otherwise, nor an AWG.
    "keysight": r"(KEYSIGHT|AGILENT)[^,]*, *(?!(DSO|MSO|EDU)-?X ?\d{4}[A-Z])(UXR|DSO|DSA|MSO|MXR|EXR|N8900)",
    "tektronix": r"TEKTRONIX, *(DPO|DSA|MSO|DPS)",
    "lecroy": r"LECROY",
}
_FIRST_RETRY_S = 0.25
_REMEDY = "Check scope.address, the cable, and that the scope's remote interface is on."
_WAKE_S, _CLOSING_S = 0.1, 1.5


def dialect_of(identity: str) -> str:
    for dialect, pattern in _IDENTITIES.items():
        if re.search(pattern, identity.upper()):
            return dialect
    raise SettingError(
        f"scope.address answers as {identity!r}, which is no Keysight Infiniium, Tektronix or LeCroy scope. "
        "Check the address, or set scope.dialect if it speaks like one of them."
    )


def _shot(source: str, result: Capture | str) -> Shot:
    def load() -> Capture:
        if isinstance(result, str):
            raise CaptureError(result)
        return result

    return Shot(source, load)


class ShotReader:
    """Takes one shot at a time. A failed one comes as a Shot whose `load` says why."""

    def __init__(
        self, settings: ScopeSettings, max_points: int, stop: threading.Event, log: FilteringBoundLogger
    ) -> None:
        self._settings, self._max_points, self._stop, self._log = settings, max_points, stop, log
        self._link: Connection | None = None
        self._driver: ScopeDriver | None = None
        self._failures, self._unanswered, self._answered, self._due_s = 0, 0, False, 0.0
        self.taken = 0

    def close(self) -> None:
        link, self._link, self._driver = self._link, None, None
        if link:
            link.close()

    def next_shot(self) -> Shot | None:
        """None once stopped."""
        while not self._stop.wait(max(0.0, self._due_s - time.monotonic())):
            try:
                driver = self._driver or self._connect()
            except InstrumentError as error:
                self._unanswered += 1
                self._failed(error)
                continue
            source = f"scope {datetime.now(UTC):%Y-%m-%dT%H:%M:%S.%fZ}"
            self._due_s = time.monotonic() + self._settings.interval_s
            try:
                capture = driver.acquire(source, self._stop)
            except (InstrumentError, CaptureError) as error:
                self._failed(error)
                return _shot(source, f"{str(error).rstrip('.')}. The capture was discarded.")
            self._failures, self.taken = 0, self.taken + 1
            return _shot(source, capture)
        return None

    def _connect(self) -> ScopeDriver:
        settings = self._settings
        self._link = link = Connection(settings.address, settings.visa_library, settings.timeout_s)
        identity = link.query("*IDN?").removeprefix("*IDN ")
        if not identity:
            raise InstrumentError(f"{settings.address}: *IDN? gave an empty answer")
        try:
            driver = _DRIVERS[settings.dialect or dialect_of(identity)](link, settings, identity, self._max_points)
            driver.prepare()
        except SettingError as error:  # after a fault it may be a late answer, or a scope that is still starting
            raise InstrumentError(str(error)) if self._answered else error from None
        if self._unanswered:
            self._log.info("scope_connected", instrument=identity, message=f"The scope answers: {identity}")
        self._driver, self._answered, self._unanswered = driver, True, 0
        return driver

    def _failed(self, error: RxdspError) -> None:
        """Drop the connection, since an answer may still be on its way, and wait twice as long as last time."""
        self.close()
        if self._stop.is_set():
            return
        self._failures += 1
        cause = str(error).rstrip(".")
        if self._failures == self._settings.give_up_after:
            raise InstrumentError(f"The scope failed {self._failures} times in a row. {cause}. {_REMEDY}")
        wait_s = min(self._settings.retry_max_s, _FIRST_RETRY_S * 2 ** min(self._failures - 1, 20))
        self._due_s = time.monotonic() + wait_s
        # A failed capture is told as a rejection. A scope that is away is told ever more rarely.
        message = f"Waiting for the scope, and trying again (attempt {self._unanswered}). {cause}. {_REMEDY}"
        told = {"message": message} if self._unanswered.bit_count() == 1 else {}
        self._log.warning("scope_failed", reason=str(error), retry_in_s=wait_s, **told)


class LiveScope:
    """Waits for a scope that is off or still starting. Without a `log`, it says so on standard error."""

    live = True

    def __init__(self, settings: ScopeSettings, max_points: int, log: FilteringBoundLogger | None = None) -> None:
        require_visa(settings.address, settings.visa_library)
        self._settings, self._max_points = settings, max_points
        self.total = settings.captures
        self._log: FilteringBoundLogger = log or structlog.wrap_logger(structlog.PrintLogger(sys.stderr))

    def shots(self, stop: threading.Event) -> Iterator[Shot]:
        """The next shot is taken while the caller works on this one. `total` counts those that were read whole."""
        done, wanted = threading.Event(), threading.Semaphore(1)
        ready: queue.SimpleQueue[Shot | Exception | None] = queue.SimpleQueue()
        reader = ShotReader(self._settings, self._max_points, done, self._log)

        def work() -> None:
            try:
                while reader.taken != self.total and wanted.acquire() and (shot := reader.next_shot()):
                    ready.put(shot)
                ready.put(None)
            except Exception as error:
                ready.put(error)
            finally:
                reader.close()

        worker = threading.Thread(target=work, name="scope", daemon=True)
        worker.start()
        try:
            while (item := _next(ready, stop)) is not None:
                if isinstance(item, Exception):
                    raise item
                wanted.release()
                yield item
        finally:
            done.set()
            wanted.release()
            reader.close()
            worker.join(_CLOSING_S)  # it may be the one that is closing, and the process may end next


def _next(ready: "queue.SimpleQueue[Shot | Exception | None]", stop: threading.Event) -> Shot | Exception | None:
    while not stop.is_set():
        try:
            return ready.get(timeout=_WAKE_S)
        except queue.Empty:
            continue
    return None
