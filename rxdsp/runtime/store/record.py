"""The record of a run. Each capture enters the average, the journal and the counts once, in order of number."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from rxdsp.config import Config
from rxdsp.errors import CaptureError
from rxdsp.packet import Packet
from rxdsp.result import JOURNAL, plain
from rxdsp.runtime.average import RunningAverage
from rxdsp.runtime.clock import Every
from rxdsp.runtime.rejection import Rejection
from rxdsp.runtime.settings import result_tables
from rxdsp.runtime.store.checkpoint import Counts, StoredRun, write_baseline, write_run
from rxdsp.runtime.store.folder import Folder, writing
from rxdsp.runtime.store.journal import Journal
from rxdsp.runtime.store.ledger import Ledger


@dataclass(frozen=True)
class Entry:
    """One capture. `outcome` is the last stage's output or the reason why there is none; None while in flight."""

    number: int
    source: str
    outcome: Packet | Rejection | None = None
    digest: str | None = None
    time_unix_s: float | None = None
    producer: tuple[str, int] | None = None
    weight_bytes: int = 0

    @property
    def dropped(self) -> bool:
        return isinstance(self.outcome, Rejection) and self.outcome.dropped

    @property
    def is_dark(self) -> bool:
        return isinstance(self.outcome, Rejection) and self.outcome.is_dark


@dataclass(frozen=True)
class RecordedCapture:
    """A capture that has been recorded: its line of captures.jsonl, and what followed from it."""

    entry: Entry
    line: dict[str, Any]
    counts: Counts
    alarms: list[dict[str, Any]] = field(default_factory=list)


def _journal_line(entry: Entry) -> dict[str, Any]:
    outcome = entry.outcome
    assert outcome is not None
    line: dict[str, Any] = {"number": entry.number, "source": entry.source, "accepted": isinstance(outcome, Packet)}
    if isinstance(outcome, Packet):
        line |= outcome.meta["quality"]
    else:
        line |= {"reason": outcome.reason, "snr_db": []} | ({"retry": True} if outcome.retry else {})
    return dict(plain(line | {"dropped": entry.dropped, "time_unix_s": entry.time_unix_s, "digest": entry.digest}))


class RunRecord:
    """Making one checks everything and writes nothing; `open` starts to write. It is for one thread at a time."""

    def __init__(self, config: Config, folder: Folder) -> None:
        stored = folder.stored
        self.folder = folder.path
        self.counts = stored.counts if stored else Counts()
        self.producers = dict(stored.producers) if stored else {}
        self.journal = Journal(self.folder / JOURNAL, stored.journal_bytes if stored else 0, self.counts.settled)
        self.ledger = Ledger(config, stored)
        self._tables, self._resumed = result_tables(config), stored is not None
        self._early: dict[int, Entry] = {}
        self._period, self._changed = Every(config.runtime.checkpoint_s), True

    def open(self, stack: ExitStack, average: RunningAverage, unrepeatable: bool) -> None:
        """`unrepeatable` is true of a source that cannot give a capture again."""
        self._average = average
        with writing(self.folder):
            self.journal.open()
            stack.callback(self.journal.close)
            self.ledger.open(stack, self.folder)
        self._follow_faults()
        for line in self.journal.unsaved if unrepeatable and self._resumed else ():
            reason = "The run was killed before this capture was saved."
            self._record(Entry(self.counts.settled + 1, line["source"], Rejection(reason, dropped=True)))
        self.save()

    def enter(self, entry: Entry) -> Iterator[RecordedCapture]:
        """Record this capture if it is next, and then any that were waiting for it. A duplicate changes nothing."""
        if entry.number > self.counts.settled:
            self._early.setdefault(entry.number, entry)
        while ready := self._early.pop(self.counts.settled + 1, None):
            yield self._record(ready)

    def _record(self, entry: Entry) -> RecordedCapture:
        alarms = []
        if isinstance(entry.outcome, Packet):
            try:
                alarms = self._average.add(entry.outcome)
            except CaptureError as error:
                entry = replace(entry, outcome=Rejection.of(error))
        line = _journal_line(entry)
        with writing(self.folder):
            self.journal.append(line)
        fate = "used" if line["accepted"] else "dropped" if entry.dropped else "rejected"
        self.counts = replace(self.counts, **{fate: getattr(self.counts, fate) + 1})
        self.producers.update([entry.producer] if entry.producer else [])
        if isinstance(entry.outcome, Packet):
            self.ledger.outages.on_signal()
        elif entry.is_dark:
            self.ledger.outages.on_no_signal(line["reason"])
        self._follow_faults(entry.time_unix_s)
        return RecordedCapture(entry, line, self.counts, alarms)

    def _follow_faults(self, time_unix_s: float | None = None) -> None:
        self.ledger.follow(self._average.faults(), self.counts.used, time_unix_s)
        self._changed = True

    def note_silence(self, cause: str) -> None:
        self.ledger.outages.on_silence(cause)
        self._follow_faults()

    def acknowledge(self, incident: str, comment: str) -> None:
        self.ledger.acknowledge(incident, comment)
        self._changed = True

    def restart_average(self) -> None:
        self._average.restart_average()
        self._changed = True

    def set_baseline(self) -> None:
        """The file comes first, so that a refusal leaves everything as it was."""
        baseline = self._average.as_baseline()
        with writing(self.folder):
            write_baseline(self.folder, baseline)
        self._average.set_baseline()
        self.ledger.on_baseline(self.counts.used)
        self._changed = True

    @property
    def save_due(self) -> bool:
        return self.ledger.has_news or (self._changed and self._period.due())

    def save(self) -> None:
        """The journal reaches the disk first, so a checkpoint never speaks of lines that are not there.

        Incidents are told last, and also if the checkpoint cannot be written.
        """
        if not self._changed:
            return
        run = StoredRun(self._tables, self._average.state(), self.counts, self.journal.size_bytes, self.producers)
        run = replace(run, incidents=self.ledger.for_checkpoint(), dark_captures=self.ledger.outages.dark)
        with writing(self.folder):
            try:
                self.journal.sync()
                write_run(self.folder, run)
            finally:
                self.ledger.tell()
        self._changed = False
        self._period.restart()
