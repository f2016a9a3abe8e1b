"""The thread that keeps the books, so that a slow disk or a slow average never holds up the sockets."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from rxdsp.errors import RxdspError
from rxdsp.runtime.hub.solver import SolverThread
from rxdsp.runtime.store.checkpoint import Counts
from rxdsp.runtime.store.record import Entry, RecordedCapture, RunRecord
from rxdsp.runtime.store.saver import Saver
from rxdsp.transport.mailbox import Mailbox


class Audience(Protocol):
    """Its methods are called in the thread that owns the mailbox."""

    def on_recorded(self, recorded: RecordedCapture) -> None: ...

    def on_saved(self, counts: Counts, producers: dict[str, int]) -> None: ...


class AccumulationThread:
    def __init__(
        self, record: RunRecord, saver: Saver, solver: SolverThread, mailbox: Mailbox, audience: Audience
    ) -> None:
        self._saver = saver
        self._record, self._solver, self._mailbox, self._audience = record, solver, mailbox, audience
        self._tasks: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._working = True
        self._thread = threading.Thread(target=self._work, name="keeper", daemon=True)
        self._thread.start()

    def enter(self, entry: Entry) -> None:
        self._tasks.put(lambda: self._enter(entry))

    def change(self, action: Callable[[RunRecord], None], answer: Callable[[RxdspError | None], None]) -> None:
        """Change the average between two captures and save it, and then post the answer."""
        self._tasks.put(lambda: self._change(action, answer))

    def finish(self) -> None:
        """After everything entered so far: save, and have the last profile made."""
        self._tasks.put(self._finish)

    def close(self) -> None:
        self._working = False
        self._tasks.put(lambda: None)
        self._thread.join(timeout=5)

    def _work(self) -> None:
        try:
            if self._record.counts.used:
                self._offer()
            while self._working:
                with suppress(queue.Empty):
                    self._tasks.get(timeout=0.25)()
                if self._working and self._record.save_due:
                    self._save()
        except Exception as error:  # The average may be half changed, so it must not be saved.
            self._mailbox.fail(error)

    def _enter(self, entry: Entry) -> None:
        for recorded in self._record.enter(entry):
            self._mailbox.post(self._audience.on_recorded, recorded)
            if not recorded.entry.dropped:
                self._offer()

    def _change(self, action: Callable[[RunRecord], None], answer: Callable[[RxdspError | None], None]) -> None:
        try:
            action(self._record)
        except RxdspError as error:
            self._mailbox.post(answer, error)
            return
        self._save()
        self._offer()
        self._mailbox.post(answer, None)

    def _finish(self) -> None:
        self._saver.save_last()
        self._tell_saved()
        self._offer(final=True)
        self._working = False

    def _offer(self, final: bool = False) -> None:
        self._solver.offer(self._record.averager.snapshot(), self._record.counts, final)

    def _save(self) -> None:
        if self._saver.save():
            self._tell_saved()

    def _tell_saved(self) -> None:
        self._mailbox.post(self._audience.on_saved, self._record.counts, dict(self._record.producers))
