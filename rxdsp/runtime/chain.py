"""Running one capture through neighbouring stages. Stage processes and Dask workers share this."""

import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from rxdsp import stages
from rxdsp.config import Config
from rxdsp.packet import Packet
from rxdsp.runtime.rejection import attempt


class Chain:
    """`each_s` is the time that each stage took on the last capture."""

    def __init__(self, names: Sequence[str], config: Config) -> None:
        self._stages = {name: stages.build_stage(name, config) for name in names}
        self.each_s: dict[str, float] = {}

    def warm_up(self) -> None:
        for stage in self._stages.values():
            stage.warm_up()

    def process(self, packet: Packet) -> Packet:
        """Raises CaptureError, and no other error."""
        for name, stage in self._stages.items():
            began_s = time.perf_counter()
            with np.errstate(all="ignore"):  # a bad capture has a reason instead
                packet = attempt(f"The {name} stage", partial(stage.process, packet))
            self.each_s[name] = time.perf_counter() - began_s
        return packet
