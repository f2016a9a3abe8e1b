"""What the scope drivers share: one shot, then each channel of it."""

import itertools
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator

from rxdsp.capture import Capture
from rxdsp.config.bench import ScopeSettings
from rxdsp.errors import CaptureError
from rxdsp.formats.captures import assemble
from rxdsp.formats.waveforms import FormatError, ScopeChannel, Wanted
from rxdsp.instruments.visa import Connection, InstrumentError, SettingError

_POLL_S = 0.01


class ScopeDriver(ABC):
    """Changes only the transfer format, the run state, the channels' display and what the settings name."""

    def __init__(self, link: Connection, settings: ScopeSettings, identity: str, max_points: int) -> None:
        self.link, self.settings, self.identity = link, settings, identity
        self.limit = Wanted(max_points=max_points)

    @abstractmethod
    def commands(self) -> Iterator[str]:
        """The set-up. The first clears the errors and turns headers off. Each is sent before the next is made."""

    @abstractmethod
    def arm(self) -> None: ...

    @abstractmethod
    def has_triggered(self) -> bool:
        """Polled, so that a wait can be cancelled. Also forces the trigger if the settings say so."""

    @abstractmethod
    def read_channel(self, number: int) -> ScopeChannel: ...

    @abstractmethod
    def errors(self) -> list[str]:
        """Read and clear the instrument's errors."""

    def prepare(self) -> None:
        for command in itertools.chain(self.commands(), self.settings.setup):
            self.link.write(command)
            if errors := self.errors():
                raise SettingError(f"The scope refused {command!r}: {'; '.join(errors)}. Correct [scope].")

    def acquire(self, source: str, stop: threading.Event) -> Capture:
        """The scope stays stopped while it is read, so all channels come from the same trigger."""
        try:
            self._trigger(stop)
            return self._read(source, time.time())
        except FormatError as error:
            raise CaptureError(f"{self.link.address}: {error}.") from None

    def _trigger(self, stop: threading.Event) -> None:
        self.arm()
        deadline_s = time.monotonic() + self.settings.timeout_s
        while not self.has_triggered():
            if stop.wait(_POLL_S) or time.monotonic() > deadline_s:
                raise InstrumentError(
                    f"{self.link.address}: no trigger in {self.settings.timeout_s:g} s. "
                    'Check the trigger, raise scope.timeout_s, or set scope.trigger = "force"'
                )

    def _read(self, source: str, time_unix_s: float) -> Capture:
        channels = [self.read_channel(number) for number in self.settings.channels]
        if errors := self.errors():
            raise FormatError(f"the scope reported {'; '.join(errors)}")
        if (hole := self.settings.hole_code) is not None and any((c.codes == hole).any() for c in channels):
            raise FormatError("the record has holes (scope.hole_code). Put the scope in real-time mode")
        settings = {"instrument": self.identity, "scope": self.settings.model_dump(mode="json", exclude_none=True)}
        return assemble(channels, source, time_unix_s, settings)
