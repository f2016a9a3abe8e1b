"""What lies between the emulated AWG and the emulated scopes: the simulated link and receiver."""

import threading
from typing import Any

import numpy as np

from rxdsp.config import Config
from rxdsp.config.simulation import LinkFault, Simulation
from rxdsp.instruments.emulator.awgs import EmulatedAwg
from rxdsp.link import Array
from rxdsp.sim.bench import Bench
from rxdsp.sim.truth import true_link

_SIGNAL_V, _DARK_V = 0.045, 0.001  # RMS on a lane


class Optics:
    def __init__(self, config: Config, awg: EmulatedAwg) -> None:
        self._config, self._awg = config, awg
        self.settings = config.simulation or Simulation()
        rate_gsps = self.settings.sample_rate_gsps or config.capture.sample_rate_gsps
        self.sample_rate_hz = 1e9 * (rate_gsps or 2.5 * config.signal.baud_gbd)
        self.faults: tuple[LinkFault, ...] = ()
        self.triggers = True
        self.shots = 0
        self._lock = threading.Lock()
        self._built: tuple[Any, float, Bench] | None = None
        true_link(config, self.settings.faults)

    def insert(self, fault: LinkFault) -> None:
        """From the next shot on. Raises ConfigError if it is not on the link."""
        true_link(self._config, (*self.settings.faults, *self.faults, fault))
        self.faults += (fault,)

    def volts(self, points: int, rate_hz: float) -> Array:
        """One shot of four channels. With no waveform on I and Q, there is only the receiver's own noise."""
        with self._lock:
            number, self.shots = self.shots, self.shots + 1
            volts = np.random.default_rng(number).normal(0, _DARK_V, (4, points))
            playing = self._awg.playing
            if playing and len(playing[0]) in (2, 4) and len({len(lane) for lane in playing[0]}) == 1:
                lanes = self._bench(playing, rate_hz).capture(number, points, self.faults).samples
                volts[: len(lanes)] = lanes * (_SIGNAL_V / lanes.std())
            return volts

    def _bench(self, playing: tuple[list[Array], float], rate_hz: float) -> Bench:
        if self._built is None or self._built[0] is not playing or self._built[1] != rate_hz:
            lanes = np.array(playing[0])
            changes = {"sample_rate_gsps": rate_hz / 1e9, "polarisations": len(lanes) // 2}
            config = self._config.model_copy(update={"simulation": self.settings.model_copy(update=changes)})
            self._built = playing, rate_hz, Bench(config, lanes[0::2] + 1j * lanes[1::2], playing[1])
        return self._built[2]
