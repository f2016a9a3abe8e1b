"""Profiles on their way from the average to the files and the stream."""

from collections.abc import Callable

from rxdsp.incidents.overlay import with_incidents
from rxdsp.profile import Profile
from rxdsp.runtime.latest import LatestOnlyThread
from rxdsp.runtime.session import Session
from rxdsp.transport.mailbox import Mailbox
from rxdsp.transport.profiles import DrawnProfile

LAST_WRITE_S = 5.0


class ProfileWriter:
    """It has a thread of its own, since a file may be held. Each profile gets the incidents that are open by then.

    `on_written` is called in the thread that owns the mailbox.
    """

    def __init__(self, session: Session, mailbox: Mailbox, on_written: Callable[[Profile, bool], None]) -> None:
        self._session, self._mailbox, self._on_written = session, mailbox, on_written
        self._thread = LatestOnlyThread("results", self._write, mailbox.fail)

    def offer(self, drawn: DrawnProfile, final: bool) -> None:
        self._thread.offer(drawn, final)

    def repeat(self) -> None:
        """An incident must not wait for the solver."""
        self._thread.repeat()

    def close(self) -> None:
        self._thread.close(LAST_WRITE_S)

    def _write(self, drawn: DrawnProfile, final: bool) -> float:
        """It needs no rest."""
        profile = with_incidents(drawn.profile, self._session.record.ledger.told)
        self._session.results.write(profile, drawn.png, final)
        self._mailbox.post(self._on_written, profile, final)
        return 0.0
