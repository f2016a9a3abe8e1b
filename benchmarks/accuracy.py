"""The whole chain against the simulator's truth. docs/accuracy.md has the figures.

python -m benchmarks.accuracy [known] [healthy] [alarm] [faint] [blind]
"""

import argparse
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.paper.links import Tables, signal, spans
from benchmarks.paper.scoring import rms, summary
from benchmarks.speed.links import BENCH, LINKS
from rxdsp.config import parse_config
from rxdsp.config.estimation import WatchSettings
from rxdsp.config.runtime import SCOPE_CHAIN
from rxdsp.config.simulation import Loss
from rxdsp.monitor.averager import Averager
from rxdsp.packet import Packet
from rxdsp.profile import Profile
from rxdsp.sim.source import open_bench
from rxdsp.stages import build_stage
from tests.links import turns

DRAWS_PER_LINK, CAPTURES_PER_DRAW = 30, 2
HEALTHY_CAPTURES, PATIENCE, ALARM_TRIALS = 4, 4, 4
ALARM_PLACES_KM = (12.4, 70.0, 88.7, 121.3)
FAINT, FAINT_TRIALS, FAINT_CAPTURES = Loss(z_km=138, loss_db=0.4), 9, 48
FAULTS = {
    "transmitter": {"gain_db": [0.4, -0.3], "skew_ps": [0.5, -0.3], "quadrature_deg": [2.5, -2], "droop_db": 1},
    "scope": {"bits": 8, "clock_ppm": 12, "bandwidth_ghz": 70, "wiring": [2, 1, 3, 4], "skew_ps": [0, 0.9, 1.6, 0.4]},
    "linewidth_hz": 1e5,
    "dgd_ps": 2,
    "dispersion_scale": 1.015,
}


def _link(baud_gbd: float, modulation: str, lengths_km: list[float], cell_km: float, **bench) -> Tables:
    fibre = {"link": spans(lengths_km, -21.6, 1.3), "ppe": {"step_km": cell_km}}
    return {"signal": signal(baud_gbd, 0.1, modulation), "simulation": BENCH | bench} | fibre


KNOWN = {
    "15 dBm": LINKS["15dbm"],
    "8 dBm": LINKS["8dbm"],
    "10 dBm, faulty": _link(96, "16qam", [60, 55], 2, launch_dbm=10, losses=[{"z_km": 81.4, "loss_db": 1}], **FAULTS),
}
SHORT = {"samples": 800_000, "pattern_symbols": 16384}
HEALTHY = {
    "100 GBd, 8 dBm": _link(100, "16qam", [50] * 3, 1, launch_dbm=8, **SHORT),
    "64 GBd, 3 dBm, amplifier noise": _link(64, "qpsk", [80] * 3, 4, launch_dbm=3, noise_figure_db=5, **SHORT),
    "120 GBd, 14 dBm": _link(120, "pcs64qam", [45, 55], 1, launch_dbm=14, **SHORT),
    "96 GBd, 10 dBm, faulty": _link(96, "16qam", [60, 55], 2, launch_dbm=10, **SHORT, **FAULTS),
}


class Rig:
    """A bench and the stages. The estimator's config has no [simulation]."""

    def __init__(self, tables: Tables, folder: str) -> None:
        self.config = parse_config({key: table for key, table in tables.items() if key != "simulation"}, Path(folder))
        self.bench, self._numbers = open_bench(parse_config(tables, Path(folder))), itertools.count()
        self._stages = [build_stage(name, self.config) for name in SCOPE_CHAIN]

    def packet(self, losses: tuple[Loss, ...] = ()) -> Packet:
        packet = Packet.from_capture(self.bench.capture(next(self._numbers), faults=losses))
        for stage in self._stages:
            packet = stage.process(packet)
        return packet

    def profile(self, captures: int) -> Profile:
        averager = Averager(self.config)
        for _ in range(captures):
            averager.add(self.packet())
        return averager.analyse(averager.snapshot(), final=True)


def _rigs(links: dict[str, Tables]) -> Iterator[tuple[str, Rig]]:
    for name, tables in links.items():
        with tempfile.TemporaryDirectory() as folder:
            yield name, Rig(tables, folder)


def known() -> None:
    """Eight captures of a known pattern."""
    for name, rig in _rigs(KNOWN):
        print(f"  {name}: {summary(rig.profile(8), rig.bench.truth())}", flush=True)


def healthy() -> None:
    """Draws of the noise on links with no lumped loss."""
    for name, rig in _rigs(HEALTHY):
        profiles = [rig.profile(CAPTURES_PER_DRAW) for _ in range(DRAWS_PER_LINK)]
        false = sum(any(event["kind"] == "loss" for event in profile.events) for profile in profiles)
        pulls = [
            (p.power_mw - 10 ** (rig.bench.truth().cell_power_dbm(p.edges_km) / 10)) / p.sigma_mw for p in profiles
        ]
        print(f"  {name}: {false} of {len(profiles)} show a loss; error/sigma {rms(np.hstack(pulls)):.2f}", flush=True)


def _first_alarm(rig: Rig, averager: Averager, z_km: float) -> tuple[float, dict | None]:
    for count in range(1, PATIENCE + 1):
        if found := turns(averager, [rig.packet((Loss(z_km=z_km, loss_db=1),))]):
            return count, found[0]
    return np.inf, None


def alarm() -> None:
    """A loss of 1 dB appears at 8 dBm."""
    for _, rig in _rigs({"": LINKS["8dbm"] | {"simulation": LINKS["8dbm"]["simulation"] | {"losses": []}}}):
        for z_km in ALARM_PLACES_KM:
            early, found = 0, []
            for averager in (Averager(rig.config) for _ in range(ALARM_TRIALS)):
                early += len(turns(averager, (rig.packet() for _ in range(HEALTHY_CAPTURES))))
                found.append(_first_alarm(rig, averager, z_km))
            errors_km = [round(news["z_km"] - z_km, 2) if news["z_km"] else news["kind"] for _, news in found if news]
            counts = [count for count, _ in found]
            print(f"  at {z_km} km: after {counts} captures, off by {errors_km} km; {early} false alarms", flush=True)


def faint() -> None:
    """Short captures at 8 dBm: a loss that one capture cannot show."""
    bench = LINKS["8dbm"]["simulation"] | {"losses": [], "samples": 400_000, "pattern_symbols": 16384}
    for _, rig in _rigs({"": LINKS["8dbm"] | {"simulation": bench, "ppe": {"step_km": 2}}}):
        for average in itertools.islice(itertools.cycle(("cumulative", "window", "exponential")), FAINT_TRIALS):
            averager = Averager(rig.config.model_copy(update={"watch": WatchSettings(average=average)}))
            story = [()] * FAINT_CAPTURES + [(FAINT,)] * FAINT_CAPTURES
            told = turns(averager, map(rig.packet, story))
            first = [f"{news['state']} after {news['capture'] - FAINT_CAPTURES}: {_fault(news)}" for news in told]
            print(f"  {average}: {first}; at the end {[_fault(vars(one)) for one in averager.faults()]}", flush=True)


def _fault(fault: dict) -> str:
    return f"{fault['kind']} of {fault['size_db']:.2f} +- {fault['size_sigma_db']:.2f} dB at {fault['z_km']} km"


def blind() -> None:
    """Four captures of traffic that never repeats, at 8 dBm and a 2 km step."""
    usual = LINKS["8dbm"]
    traffic = {"signal": usual["signal"] | {"reference": "decisions"}, "ppe": {"step_km": 2}}
    bench = usual["simulation"] | {"pattern_symbols": None, "step_km": 0.4}
    for _, rig in _rigs({"": usual | traffic | {"simulation": bench}}):
        profile = rig.profile(4)
        print(f"  error rate {profile.receiver['symbol_error_rate']:.2%}: {summary(profile, rig.bench.truth())}")


def main() -> None:
    parts = {part.__name__: part for part in (known, healthy, alarm, faint, blind)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all if none is named")
    if unknown := set(names := parser.parse_args().parts or parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    with threadpool_limits(1):
        for name in names:
            print(parts[name].__doc__, flush=True)
            parts[name]()


if __name__ == "__main__":
    main()
