"""Posting each change of an incident, from the queue in the history, in a thread that no capture waits for."""

import threading
import time
from urllib.parse import urlsplit

from rxdsp.history.writer import HistoryWriter
from rxdsp.runtime.observe.logs import Log

FIRST_PAUSE_S, LONGEST_PAUSE_S, LAST_PAUSE_S = 0.5, 60.0, 1.0


class Webhook:
    """A post leaves the queue once it is answered with 2xx, so a kill may repeat one and cannot lose one.

    An incident's posts keep their order. One that is refused holds up no other incident's. `waiting` counts the queue,
    and `problem` says why the last try failed.
    """

    def __init__(self, url: str, history: HistoryWriter, log: Log) -> None:
        self._url, self._history, self._log = url, history, log
        self._host = urlsplit(url).hostname  # The rest of the address may be a secret.
        self._wake, self._is_ending, self._is_closed = threading.Event(), False, False
        self._delivered, self._failures, self.waiting = set[int](), 0, 0
        self.problem, self._quiet_until_s = "", 0.0
        self._thread = threading.Thread(target=self._work, name="webhook", daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def close(self, wait_s: float = 0.0) -> None:
        """Keep trying for this long. What is left stays in the queue for a resumed run."""
        if self._is_closed:
            return
        self._is_ending = True
        self.wake()
        self._thread.join(wait_s)
        self._is_closed = True
        self.wake()
        if self.waiting:
            message = f"{self.waiting} post(s) have not reached the webhook at {self._host}. --resume sends them."
            self._log.warning("webhook_unsent", waiting=self.waiting, message=message)

    def _work(self) -> None:
        while not self._is_closed:
            self._wake.clear()
            is_last = self._is_ending
            try:
                failure = self._deliver()
            except Exception as error:  # Whatever it is, nobody would be told of a fault if this thread ended.
                failure = str(error) or type(error).__name__
            self._note(failure)
            if is_last and not failure:
                return
            self._wake.wait(self._pause_s(failure))

    def _note(self, failure: str | None) -> None:
        """The same failure is told ever more rarely."""
        before, self._failures = self.problem, self._failures + 1 if failure else 0
        if not failure:
            self.problem = ""
        elif not self._is_closed:
            self.problem = f"The webhook at {self._host} failed: {failure.rstrip('.')}. Its posts are kept for later."
            is_told = self._failures.bit_count() == 1 or self.problem[:80] != before[:80]
            self._log.warning("webhook_failed", reason=failure, **{"message": self.problem} if is_told else {})

    def _pause_s(self, failure: str | None) -> float | None:
        """It doubles with each failure."""
        if self._is_closed:
            return 0.0
        if not failure:
            return None
        pause_s = min(FIRST_PAUSE_S * 2 ** min(self._failures - 1, 20), LONGEST_PAUSE_S)
        return min(pause_s, LAST_PAUSE_S) if self._is_ending else pause_s

    def _keep_quiet(self) -> None:
        """For as long as the receiver asked, whatever new posts come."""
        while not self._is_closed and (left_s := self._quiet_until_s - time.monotonic()) > 0:
            self._wake.wait(left_s)
            self._wake.clear()
            self.waiting = len(self._history.posts())

    def _deliver(self) -> str | None:
        """One try at each post that is next for its incident. Returns a refusal, if there was one."""
        self._keep_quiet()
        posts, refused = self._history.posts(), dict[str, str]()
        self.waiting = len(posts)
        if not posts:
            return None
        from rxdsp.runtime.observe import posting

        with posting.open_client(self._url) as client:
            for post in posts:
                if self._is_closed or post.id in refused or time.monotonic() < self._quiet_until_s:
                    continue
                try:
                    if post.change not in self._delivered:
                        posting.send(client, self._url, post)
                except posting.Refused as refusal:
                    refused[post.id], self._quiet_until_s = str(refusal), time.monotonic() + refusal.wait_s
                    continue
                self._delivered.add(post.change)  # The history may be locked.
                self._history.remove_post(post)
                self._delivered.remove(post.change)
                self.waiting -= 1
        return next(iter(refused.values()), None)
