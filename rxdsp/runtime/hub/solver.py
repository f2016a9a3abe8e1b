"""The thread that turns the latest statistics into a profile, at a pace that leaves the CPU to the stream."""

import threading
import time
from collections.abc import Callable
from typing import Any

from rxdsp.profile import Profile
from rxdsp.runtime.observe.logs import Log
from rxdsp.runtime.store.checkpoint import Counts
from rxdsp.runtime.store.results import Results
from rxdsp.transport.mailbox import Mailbox

REST_RATIO, LEAST_REST_S = 3.0, 1.0


class SolverThread:
    def __init__(
        self,
        analyse: Callable[[Any, bool], Profile],
        results: Results,
        mailbox: Mailbox,
        on_profile: Callable[[Profile, bool], None],
        log: Log,
    ) -> None:
        self._analyse, self._results, self._log = analyse, results, log
        self._mailbox, self._on_profile = mailbox, on_profile
        self._latest: tuple[Any, Counts] | None = None
        self._final = self._closed = False
        self._changed = threading.Condition()
        threading.Thread(target=self._work, name="analyst", daemon=True).start()

    def offer(self, snapshot: Any, counts: Counts, final: bool) -> None:
        with self._changed:
            self._latest, self._final = (snapshot, counts), final
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _work(self) -> None:
        rest_s, final = 0.0, False
        while not final:
            with self._changed:
                self._changed.wait_for(lambda: self._final or self._closed, rest_s)
                self._changed.wait_for(lambda: self._latest or self._closed)
                latest, final, self._latest = self._latest, self._final, None
            if self._closed or not latest:
                return
            began_s = time.monotonic()
            try:
                self._update(*latest, final)
            except Exception as error:
                self._mailbox.fail(error)
                return
            rest_s = max(LEAST_REST_S, REST_RATIO * (time.monotonic() - began_s))

    def _update(self, snapshot: Any, counts: Counts, final: bool) -> None:
        try:
            profile = self._analyse(snapshot, final)
        except Exception as error:
            if final:
                raise
            message = f"The profile could not be updated, and the run goes on: {type(error).__name__}: {error}"
            self._log.error("analysis_failed", message=message)
            return
        profile.captures_rejected = counts.rejected
        if not self._closed:
            self._results.write(profile, final)
            self._mailbox.post(self._on_profile, profile, final)
