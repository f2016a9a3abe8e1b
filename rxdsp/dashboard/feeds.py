"""What fills the page: a run's stream, or its folder."""

import json
import math
import queue
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rxdsp.dashboard.page_state import LISTED, PageState
from rxdsp.dashboard.waterfall import MAX_ROWS
from rxdsp.errors import ConfigError, RxdspError
from rxdsp.formats.otdr.compare import load_traces, overlay
from rxdsp.history.chronicle import adopt_copies
from rxdsp.history.reader import HistoryReader
from rxdsp.history.writer import HistoryWriter
from rxdsp.profile import Profile
from rxdsp.result import HISTORY, JOURNAL, LOG, STATUS
from rxdsp.transport.stream import QUESTION, Alarm, CaptureReport, Health, Message, ProfileUpdate, Reply, endpoint
from rxdsp.transport.subscriber import Subscriber

REPLY_S = 30.0


def _last_entries(path: Path, key: str) -> list[dict[str, Any]]:
    """The last lines of a JSON log that have a value for this key. A line cut short is passed over."""
    found: deque[dict[str, Any]] = deque(maxlen=LISTED)
    marker = f'"{key}"'.encode()
    with suppress(OSError), path.open("rb") as log:
        for line in (line for line in log if marker in line):
            with suppress(ValueError, AttributeError):
                if (entry := json.loads(line)).get(key):
                    found.append(entry)
    return list(found)


def read_rejections(folder: Path) -> list[tuple[str, str]]:
    """A run's last rejected captures, with their reasons."""
    return [(str(entry.get("source")), str(entry["reason"])) for entry in _last_entries(folder / JOURNAL, "reason")]


class Feed:
    """Call `turn` over and over from one thread. Any thread may call `command` and `ask`."""

    page_state: PageState

    def turn(self, stop: threading.Event) -> None:
        raise NotImplementedError

    def ask(self, about: str, number: int) -> dict[str, Any]:
        """What `HistoryReader.answer` gives. Raises RxdspError."""
        raise NotImplementedError

    def command(self, name: str, **arguments: str) -> str | None:
        """Carry out a command and wait for it. Returns why it failed, or None."""
        return "This page shows a folder. Open the run's stream address to send it commands."

    def close(self) -> None:
        pass


class StreamFeed(Feed):
    def __init__(self, address: str, keys: Path | None) -> None:
        self._subscriber = Subscriber(address, keys=keys)
        self._outbox: queue.SimpleQueue[tuple[str, dict[str, Any], Future[Reply]]] = queue.SimpleQueue()
        self._awaited: dict[str, Future[Reply]] = {}
        self.page_state = PageState(self._subscriber.address)

    def turn(self, stop: threading.Event) -> None:
        while not self._outbox.empty():
            name, arguments, answer = self._outbox.get()
            self._awaited = {identity: other for identity, other in self._awaited.items() if not other.cancelled()}
            self._awaited[self._subscriber.send(name, **arguments)] = answer
        message = self._subscriber.receive(0.05)
        if isinstance(message, Reply):
            if (awaited := self._awaited.pop(message.id, None)) and awaited.set_running_or_notify_cancel():
                awaited.set_result(message)
        elif message:
            self.page_state.take(message)
        # A run that ends hangs up while its last messages still wait here; it was not lost.
        if message is None or self._subscriber.connected:
            self.page_state.set_connected(self._subscriber.connected)

    def ask(self, about: str, number: int) -> dict[str, Any]:
        reply = self._request(QUESTION, {"about": about, "number": number})
        if reply.content is None:
            raise RxdspError(reply.error)
        return reply.content

    def command(self, name: str, **arguments: str) -> str | None:
        try:
            return self._request(name, arguments).error
        except RxdspError as error:
            return str(error)

    def _request(self, name: str, arguments: dict[str, Any]) -> Reply:
        if not self._subscriber.connected:
            raise RxdspError("No run is connected.")
        answer: Future[Reply] = Future()
        self._outbox.put((name, arguments, answer))
        try:
            return answer.result(REPLY_S)
        except TimeoutError:
            answer.cancel()
            raise RxdspError("The run has not answered. It may still carry out the command.") from None

    def close(self) -> None:
        self._subscriber.close()


class FolderFeed(Feed):
    """Shows a folder as the messages that its run would have sent, and again whenever profile.json changes."""

    def __init__(self, path: Path) -> None:
        self._path = path / "profile.json" if path.is_dir() else path
        self._folder, self._modified_s = self._path.parent, 0.0
        self.page_state = PageState(str(path), stored=True)
        Profile.load(self._path)  # refuse a wrong folder now
        self._stack = ExitStack()
        self._history = HistoryReader(self._history_file())
        with suppress(RxdspError):  # The page says what is wrong with it, when it asks for the timeline.
            numbers = self._history.timeline()["profiles"]["id"]
            for when_s, old in map(self._history.profile, numbers[:: len(numbers) // MAX_ROWS + 1]):
                self._tell(ProfileUpdate, when_s, profile=old)
        self._read()

    def _history_file(self) -> Path:
        """Release 0.1 kept none, and its folder is not ours to change."""
        if (path := self._folder / HISTORY).exists():
            return path
        path = Path(self._stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))) / HISTORY
        with closing(HistoryWriter(path, math.inf)) as history:
            adopt_copies(history, self._folder)
        return path

    def ask(self, about: str, number: int) -> dict[str, Any]:
        return self._history.answer({"about": about, "number": number})

    def close(self) -> None:
        self._stack.close()

    def turn(self, stop: threading.Event) -> None:
        stop.wait(1)
        with suppress(RxdspError, OSError):
            if self._path.stat().st_mtime != self._modified_s:
                self._read()

    def _read(self) -> None:
        when_s, profile = self._path.stat().st_mtime, Profile.load(self._path)
        self._modified_s = when_s  # Only after the load, so that a file that would not open is tried again.
        self._tell(ProfileUpdate, when_s, profile=profile)
        for source, reason in read_rejections(self._folder):
            self._tell(CaptureReport, when_s, source=source, accepted=False, reason=reason)
        for entry in _last_entries(self._folder / LOG, "alarm"):
            with suppress(TypeError):
                self._tell(Alarm, when_s, **entry["alarm"])
        with suppress(OSError, ValueError, KeyError, TypeError):
            status = json.loads((self._folder / STATUS).read_bytes())
            self._tell(Health, when_s, state="stored", stages=status["stages"], **status["books"])

    def _tell(self, kind: type[Message], time_unix_s: float, **content: Any) -> None:
        # Each reading is a run of its own to the page, which so starts its lists afresh.
        known = {f.name: content[f.name] for f in fields(kind) if f.name in content}
        self.page_state.take(kind(run=str(self._modified_s), sequence=0, published_unix_s=time_unix_s, **known))


def _feed_for(source: str, keys: Path | None) -> Feed:
    if Path(source).exists():
        return FolderFeed(Path(source))
    try:
        address = endpoint(source)
    except ConfigError:
        raise ConfigError(f"{source} is neither a run's folder nor an address such as tcp://127.0.0.1:5556.") from None
    return StreamFeed(address, keys)


@contextmanager
def open_feed(source: str, otdr: Sequence[Path] = (), keys: Path | None = None) -> Iterator[Feed]:
    """A feed that runs in a thread of its own."""
    traces = load_traces(otdr) if otdr else []
    feed, stop = _feed_for(source, keys), threading.Event()
    if traces:
        feed.page_state.set_otdr(lambda profile: overlay(profile, traces))

    def keep_turning() -> None:
        while not stop.is_set():
            feed.turn(stop)

    thread = threading.Thread(target=keep_turning, name="feed", daemon=True)
    thread.start()
    try:
        yield feed
    finally:
        stop.set()
        thread.join()
        feed.close()
