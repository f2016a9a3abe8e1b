"""A run's incidents, kept so that a kill at any moment loses none and opens none twice.

A change is first saved in the checkpoint, with the average that shows it. It then enters the history, together with
its post, and only then is it told. A resumed run gives the history the checkpoint's changes again.
"""

import json
from collections.abc import Callable, Collection
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from rxdsp.config import Config
from rxdsp.errors import RxdspError
from rxdsp.history.chronicle import Chronicle, adopt_copies
from rxdsp.history.writer import HistoryWriter
from rxdsp.incidents.book import IncidentBook
from rxdsp.incidents.fault import Fault
from rxdsp.incidents.incident import Incident
from rxdsp.incidents.outage import Outages
from rxdsp.result import HISTORY
from rxdsp.runtime.store.checkpoint import StoredRun

# Of runtime.history_mb. The rest is room for what comes between two thinnings, and for SQLite's journal.
HISTORY_SHARE = 0.9


class Ledger:
    """For one thread at a time, but any may read `told`: the open incidents as the world knows them.

    `on_change` is given each change, and `on_written` is called once it is in the history.
    """

    def __init__(self, config: Config, stored: StoredRun | None) -> None:
        self._config, self._is_new_run = config, stored is None
        self._untold = [Incident.from_dict(row) for row in stored.incidents] if stored else []
        self._outage_signs = stored.outage_signs if stored else []
        self._unwritten: list[Incident] = []
        self._baselines: list[tuple[int, Path | None]] = []
        self.told: list[dict[str, Any]] = []
        self.on_change: Callable[[Incident], None] = lambda change: None
        self.on_written: Callable[[], None] = lambda: None

    def inherit(self, folder: Path) -> None:
        """Before an earlier run is replaced: the webhook is still owed its posts, and an end to its incidents."""
        if self._is_new_run and self._config.alerts.webhook and (folder / HISTORY).exists():
            with suppress(RxdspError, OSError), closing(HistoryWriter(folder / HISTORY, 0)) as old:
                unsent = [Incident.from_dict(json.loads(post.body)) for post in old.posts()]
                self._untold = unsent + IncidentBook(self._config, old.open_incidents()).close_for_overwrite()

    def open(self, stack: ExitStack, folder: Path) -> None:
        config, is_new = self._config, not (folder / HISTORY).exists()
        history = HistoryWriter(folder / HISTORY, HISTORY_SHARE * config.runtime.history_mb * 1e6)
        self.history, self.chronicle = stack.enter_context(closing(history)), Chronicle(history)
        if is_new:
            adopt_copies(history, folder)
        if self._is_new_run and config.watch.baseline:
            history.add_baseline(0, config.watch.baseline)
        self._untold = history.add_changes(self._untold, post=bool(config.alerts.webhook))
        self._book = IncidentBook(config, still_open := history.open_incidents())
        self.outages = Outages(config.alerts.lost_captures, still_open, self._outage_signs)

    def follow(self, faults: list[Fault], used: int, time_unix_s: float | None = None) -> None:
        changes = self._book.follow([*faults, *self.outages.standing.values()], used, time_unix_s)
        if any(change.is_turn for change in changes):
            self.chronicle.on_turn(used)
        self._untold += changes

    def acknowledge(self, identity: str, comment: str) -> None:
        in_memory = (one for one in reversed([*self._unwritten, *self._untold, *self._book.open]) if one.id == identity)
        if not (incident := next(in_memory, None) or self.history.incident(identity)):
            raise RxdspError(f"No incident has the id {identity!r:.60}. `rxdsp incidents` lists them.")
        self._untold.append(self._book.acknowledge(incident, comment))

    def check_listed(self, listed: Collection[str]) -> None:
        self._book.check_listed(listed)

    def on_baseline(self, used: int, file: Path | None = None) -> None:
        """One that was read from a `file`, or else made of the average."""
        self._untold += self._book.close_for_baseline()
        self._baselines.append((used, file))

    @property
    def has_news(self) -> bool:
        return bool(self._untold)

    def for_checkpoint(self) -> list[dict[str, Any]]:
        """With the open ones, so that they keep their ids even if the history is lost."""
        return [one.to_dict() for one in dict.fromkeys([*self._unwritten, *self._untold, *self._book.open])]

    def tell(self) -> None:
        """Raises as a file does. People are told even then, and the next call writes what this one could not."""
        changes, self._untold = self._untold, []
        self._unwritten += changes
        try:
            self._write()
        finally:
            self.told = [incident.to_dict() for incident in self._book.open]
            for change in changes:
                self.on_change(change)

    def _write(self) -> None:
        if self._unwritten:
            self.history.add_changes(self._unwritten, post=bool(self._config.alerts.webhook))
            self._unwritten = []
            self.on_written()
        while self._baselines:
            self.chronicle.on_baseline(*self._baselines[0])
            del self._baselines[0]
