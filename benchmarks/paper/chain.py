"""Simulated captures through the whole chain, as in `rxdsp.estimate`, but received once for several solves."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.paper.links import Tables
from rxdsp.config import parse_config
from rxdsp.config.runtime import SCOPE_CHAIN
from rxdsp.monitor.averager import Averager
from rxdsp.packet import Packet
from rxdsp.profile import Profile
from rxdsp.sim.source import open_bench
from rxdsp.stages import build_stage

PLAIN = {"method": "least-squares", "refine": False}  # the paper's (11) and (18)
AUGMENTED = {"method": "augmented", "refine": False}  # its Remark 1
DEFAULT: Tables = {}


class Measurement:
    """The captures of one link. Only `truth` knows what was simulated; the estimator's config does not."""

    def __init__(self, tables: Tables, step_km: float | None) -> None:
        self._folder = tempfile.TemporaryDirectory()
        signal = tables["signal"] | {"reference": str(Path(self._folder.name) / "pattern.npy")}
        self._tables = {"signal": signal, "link": tables["link"], "ppe": {"step_km": step_km}}
        bench = open_bench(parse_config(tables | self._tables))
        stages = [build_stage(name, parse_config(self._tables)) for name in SCOPE_CHAIN]
        self.truth, self._packets = bench.truth(), []
        for number in range(bench.settings.captures):
            packet = Packet.from_capture(bench.capture(number))
            for stage in stages:
                packet = stage.process(packet)
            self._packets.append(packet)

    def _averager(self, ppe: Tables) -> Averager:
        """The paper averages every capture, so the watch for change is set too dull to restart the average."""
        return Averager(parse_config(self._tables | {"ppe": self._tables["ppe"] | ppe, "watch": {"min_change_db": 99}}))

    def profile(self, ppe: Tables) -> Profile:
        """From all captures, with these keys of [ppe]. Whatever the estimator complains of is printed."""
        averager = self._averager(ppe)
        complaints = [restart for packet in self._packets if (restart := averager.add(packet).restart)]
        profile = averager.analyse(averager.snapshot(), final=True)
        if profile.captures_averaged != len(self._packets):
            complaints.append(f"Only the last {profile.captures_averaged} of {len(self._packets)} captures count.")
        for complaint in complaints + profile.warnings:
            print(f"  ! {profile.method}: {complaint}")
        return profile

    def single_profiles(self, ppe: Tables) -> Iterator[Profile]:
        """One from each capture alone."""
        averager = self._averager(ppe)
        for packet in self._packets:
            averager.restart_average()
            averager.add(packet)
            yield averager.analyse(averager.snapshot(), final=True)
