"""Posting each change of an incident, from the queue in the history, in a thread that no capture waits for."""

import threading
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from rxdsp import __version__
from rxdsp.errors import RxdspError
from rxdsp.history.writer import HistoryWriter, Post
from rxdsp.runtime.observe.logs import Log
from rxdsp.transport.sockets import is_loopback

if TYPE_CHECKING:
    import httpx

TIMEOUT_S, FIRST_PAUSE_S, LONGEST_PAUSE_S, LAST_PAUSE_S = 10.0, 0.5, 60.0, 1.0


class Unreachable(Exception):
    """The receiver did not answer, so no other post would fare better."""


class Webhook:
    """A post leaves the queue once it is answered with 2xx, so a kill may repeat one and cannot lose one.

    An incident's posts keep their order. One that is refused holds up no other incident's. `waiting` counts the queue.
    """

    def __init__(self, url: str, history: HistoryWriter, log: Log) -> None:
        self._url, self._history, self._log = url, history, log
        self._host = urlsplit(url).hostname  # The rest of the address may be a secret.
        self._wake, self._is_ending, self._is_closed = threading.Event(), False, False
        self._delivered, self._failures, self.waiting = set[int](), 0, 0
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
            except (Unreachable, OSError, RxdspError) as error:
                failure = str(error)
            if is_last and not failure:
                return
            self._wake.wait(self._pause_s(failure))

    def _pause_s(self, failure: str | None) -> float | None:
        """It doubles with each failure, and they are told ever more rarely."""
        self._failures = self._failures + 1 if failure else 0
        if self._is_closed:
            return 0.0
        if not failure:
            return None
        pause_s = min(FIRST_PAUSE_S * 2 ** min(self._failures - 1, 20), LONGEST_PAUSE_S)
        message = f"The webhook at {self._host} failed: {failure.rstrip('.')}. Its posts are kept, and tried again."
        self._log.warning(
            "webhook_failed", reason=failure, **{"message": message} if self._failures.bit_count() == 1 else {}
        )
        return min(pause_s, LAST_PAUSE_S) if self._is_ending else pause_s

    def _deliver(self) -> str | None:
        """One try at each post that is next for its incident. Returns a refusal, if there was one."""
        posts, refused = self._history.posts(), dict[str, str]()
        self.waiting = len(posts)
        if not posts:
            return None
        with self._client() as client:
            for post in posts:
                if self._is_closed or post.id in refused:
                    continue
                if post.change not in self._delivered and (refusal := self._send(client, post)):
                    refused[post.id] = refusal
                    continue
                self._delivered.add(post.change)  # The history may be locked.
                self._history.remove_post(post)
                self._delivered.remove(post.change)
                self.waiting -= 1
        return next(iter(refused.values()), None)

    def _client(self) -> "httpx.Client":
        """A proxy from the environment cannot reach this host's loopback."""
        import httpx

        headers = {"Content-Type": "application/json", "User-Agent": f"rxdsp/{__version__}"}
        try:
            return httpx.Client(headers=headers, timeout=TIMEOUT_S, trust_env=not is_loopback(f"tcp://{self._host}:0"))
        except (ImportError, ValueError) as error:
            raise Unreachable(f"the proxy in the environment cannot be used ({type(error).__name__})") from None

    def _send(self, client: "httpx.Client", post: Post) -> str | None:
        import httpx

        headers = {"Idempotency-Key": f"{post.id}-{post.revision}"}
        try:
            with client.stream("POST", self._url, content=post.body, headers=headers) as response:
                return None if response.is_success else f"it answered {response.status_code} {response.reason_phrase}"
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
            raise Unreachable(str(error) or type(error).__name__) from None
