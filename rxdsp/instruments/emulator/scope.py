"""What the emulated scopes share: arming, triggering and digitising."""

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from rxdsp.errors import RxdspError
from rxdsp.instruments.emulator.optics import Optics
from rxdsp.instruments.emulator.scpi import EmulatedInstrument, Parser, ScpiError, between, command
from rxdsp.link import Array

MAX_POINTS = 1 << 24
RATE_HZ, POINTS = between(1e9, 1e12), between(16, MAX_POINTS)


@dataclass(frozen=True)
class DigitisedChannel:
    """One channel of a shot, in signed ADC levels: volts = level * range_v / 2**bits + centre_v."""

    levels: Array
    bits: int
    range_v: float
    centre_v: float
    interval_s: float

    def codes(self, width: int) -> tuple[Array, float]:
        """Left-justified in `width` bytes, and the volts of one code."""
        codes = (self.levels.astype(np.int32) << (16 - self.bits)) >> (16 - 8 * width)
        return codes, self.range_v / 2 ** (8 * width)


class EmulatedScope(EmulatedInstrument):
    """It starts as someone else left it: channels 3 and 4 off, reply headers on, and unequal vertical scales."""

    bits = 8

    def __init__(self, optics: Optics, settings: dict[str, tuple[Any, Parser]]) -> None:
        super().__init__(settings)
        self.optics = optics
        self.records: dict[int, DigitisedChannel] = {}
        self.armed = self.has_new_data = False
        self._shot: threading.Thread | None = None

    def timebase(self) -> tuple[int, float]:
        """Points and sample rate."""
        raise NotImplementedError

    def vertical(self, channel: int) -> tuple[float, float] | None:
        """Full scale and centre in volts. None for a channel that is off."""
        raise NotImplementedError

    def in_equivalent_time(self) -> bool:
        """Whether neighbouring points come from different triggers."""
        raise NotImplementedError

    def arm(self, free_running: bool = False) -> None:
        self.armed = True
        if self.optics.triggers or free_running:
            self.trigger()

    def halt(self) -> None:
        self.armed, self._shot = False, None

    @property
    def busy(self) -> bool:
        return self.armed or self._shot is not None

    def trigger(self) -> None:
        """A shot takes time, and until it is over the last one is what can be read."""
        if self.armed:
            verticals = {channel: scale for channel in range(1, 5) if (scale := self.vertical(channel))}
            self._shot = threading.Thread(target=self._digitise, args=(*self.timebase(), verticals), daemon=True)
            self.armed = False
            self._shot.start()

    def _digitise(self, points: int, rate_hz: float, verticals: dict[int, tuple[float, float]]) -> None:
        try:
            volts = self.optics.volts(points, rate_hz)
            if self.in_equivalent_time():
                volts[:, 1::2] = self.optics.volts(points, rate_hz)[:, 1::2]
        except RxdspError as error:
            volts = np.zeros((4, points))
            self.errors.append(ScpiError(-300, str(error)))
        half, records = 2 ** (self.bits - 1), {}
        for channel, (range_v, centre_v) in verticals.items():
            levels = np.clip(np.rint((volts[channel - 1] - centre_v) / range_v * 2 * half), -half, half - 1)
            records[channel] = DigitisedChannel(levels.astype(np.int16), self.bits, range_v, centre_v, 1 / rate_hz)
        with self.lock:
            if self._shot is threading.current_thread():
                self.records, self.has_new_data, self._shot = records, True, None

    def finish(self) -> None:
        """Wait for the shot that is under way, letting go of the parser meanwhile."""
        if shot := self._shot:
            self.lock.release()
            shot.join()
            self.lock.acquire()

    def record(self, channel: int) -> DigitisedChannel:
        if channel not in self.records or not self.vertical(channel):
            raise ScpiError(-221, "Settings conflict: the source has no waveform")
        return self.records[channel]

    @command("*ESR?")
    def event_status(self) -> int:
        return sum({32 if error.code > -200 else 16 if error.code > -300 else 8 for error in self.errors})
