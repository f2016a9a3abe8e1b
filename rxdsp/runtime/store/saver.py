"""Saving a run while another program, such as a backup, may be holding the checkpoint."""

import time

from structlog.typing import FilteringBoundLogger

from rxdsp.errors import RxdspError
from rxdsp.runtime.store.folder import LockedError
from rxdsp.runtime.store.record import RunRecord


class Saver:
    """`problem` says why the last try failed."""

    def __init__(self, record: RunRecord, log: FilteringBoundLogger, last_wait_s: float) -> None:
        self._record, self._log, self._last_wait_s = record, log, last_wait_s
        self.problem = ""

    def save(self) -> bool:
        """False if the checkpoint or the history is held. The run then stays unsaved, so saving falls due again."""
        try:
            self._record.save()
        except LockedError as error:
            if not self.problem:
                self._log.warning("locked", message=f"{error} Until then, new captures or incidents are not saved.")
            self.problem = str(error)
            return False
        self.problem = ""
        return True

    def save_last(self) -> None:
        """There is no later chance, so wait longer. Each attempt itself waits a moment."""
        deadline_s = time.monotonic() + self._last_wait_s
        while not self.save():
            if time.monotonic() > deadline_s:
                raise RxdspError(f"{self.problem} The last checkpoint is intact: repeat the command with --resume.")
