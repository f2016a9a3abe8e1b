"""The simulated bench as a run's source."""

import dataclasses
import itertools
import threading
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from rxdsp.capture import Capture, Shot
from rxdsp.config import Config
from rxdsp.dsp import fourier
from rxdsp.dsp.warm_up import noise_field
from rxdsp.sim.frontend import interpolate
from rxdsp.sim.source import open_bench


class SimulatedSource:
    """`simulation.captures` shots (without end if 0), no closer together than `simulation.period_s`."""

    live = False

    def __init__(self, config: Config) -> None:
        self._bench = open_bench(config)
        self._due_s = 0.0
        self.total = self._bench.settings.captures or None

    def warm_up(self) -> None:
        """Load the simulator's kernels."""
        interpolate(fourier.fft(noise_field()), np.zeros(1))

    def shots(self, stop: threading.Event) -> Iterator[Shot]:
        for number in itertools.islice(itertools.count(), self.total):
            if stop.is_set():
                return
            yield Shot(f"simulated-{number + 1}", partial(self._load, number, stop), stamp="")

    def _load(self, number: int, stop: threading.Event) -> Capture:
        """The pace is kept here, so that shots skipped on resuming cost no time."""
        capture = self._bench.capture(number)
        stop.wait(max(0, self._due_s - time.monotonic()))
        self._due_s = time.monotonic() + self._bench.settings.period_s
        return dataclasses.replace(capture, time_unix_s=time.time()) if self._bench.settings.period_s else capture
