"""One function per part of the benchmark. Each prints its figures beside their targets."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

from benchmarks.speed.links import FAR_LOSS_DB, FAR_LOSS_KM, Link
from benchmarks.speed.meter import Cost, command, fft_pass_s, in_passes, in_turns, one_more, run, timed
from benchmarks.speed.stream import largest_lags, serial_cost
from rxdsp.config.runtime import SCOPE_CHAIN
from rxdsp.monitor.averager import Averager
from rxdsp.packet import Packet, from_packet
from rxdsp.ppe.setup import Setup
from rxdsp.receiver.handovers import RecoveredCapture
from rxdsp.receiver.references import pattern_of
from rxdsp.stages import build_stage

RECEIVER = SCOPE_CHAIN[: SCOPE_CHAIN.index("phase") + 1]
FIRST, LAST = 40, 280
BLIND = ("--set", "signal.reference=decisions", "--set", "ppe.step_km=2")
BLOCKS = "ppe.memory_gb=0.001"


def show(name: str, value: float, unit: str, most: float | None = None, least: float | None = None) -> None:
    missed = not value <= most if most else least and not value >= least
    target = f"at most {most:g}" if most else f"at least {least:g}" if least else ""
    print(f"  {name:<58}{value:9.3g} {unit:<8}{target:<13}{'MISSED' if missed else ''}".rstrip(), flush=True)


def stage_costs_s(link: Link, count: int, *overrides: str, names: tuple = SCOPE_CHAIN) -> tuple[dict, Packet]:
    """The median CPU time of each stage after a first capture, and the last output."""
    stages, rows = [build_stage(name, link.config(*overrides)) for name in names], []
    with threadpool_limits(1):
        for number in range(count + 1):
            packet = link.packet(number)
            rows.append([])
            for stage in stages:
                cost, packet = timed(lambda stage=stage, packet=packet: stage.process(packet))
                rows[-1].append(cost.cpu_s)
    return dict(zip(names, np.median(rows[1:], axis=0), strict=True)), packet


def dense_cost(link: Link, number: int) -> tuple[Cost, np.ndarray]:
    """The dense method on what rxdsp's receiver made of a capture."""
    from benchmarks.speed.baseline import dense_power_mw

    config, packet = link.config(), link.packet(number)
    for name in RECEIVER:
        packet = build_stage(name, config).process(packet)
    capture = from_packet(RecoveredCapture, packet)
    reference, conditions = capture.sent.reference(config.signal), capture.conditions
    field = capture.field[:, : fft.prev_fast_len(capture.field.shape[1], real=True)]
    sent = reference.waveform(capture.sent.launch).take(capture.start + np.arange(field.shape[1]), axis=1, mode="wrap")
    layout = Setup(config, reference).measured_layout(conditions.reception.band, conditions.beta2_ps2)
    return timed(lambda: dense_power_mw(field, sent, layout, config.signal.baud_hz))


@dataclass
class Rows:
    work: Path
    given: dict[str, Path | None]
    baseline_captures: int
    earlier: list[Path]

    def link(self, name: str) -> Link:
        return Link(folder.resolve()) if (folder := self.given.get(name)) else Link.simulated(name, self.work)

    @cached_property
    def usual_in_passes(self) -> tuple[Cost, float]:
        return in_passes(lambda: one_more(self.link("8dbm"), FIRST, LAST))

    @property
    def usual(self) -> Cost:
        return self.usual_in_passes[0]

    @cached_property
    def opticommpy(self) -> tuple[Cost, list[float]]:
        from benchmarks.speed.baseline import receive, snr_db

        config, samples = self.link("8dbm").config(), self.link("8dbm").packet(0).arrays["samples"]
        receive(samples[:, :400_000], config)  # compiles its kernels
        cost, symbols = timed(lambda: receive(samples, config))
        return cost, snr_db(symbols, pattern_of(config.signal).symbols)

    def stages(self) -> None:
        """Each stage, on one capture of the 8 dBm link."""
        unit_s, (costs_s, packet) = fft_pass_s(), stage_costs_s(self.link("8dbm"), 15)
        averager = Averager(self.link("8dbm").config())
        with threadpool_limits(1):
            costs_s["the average and the watch"] = np.median(
                [timed(lambda: averager.add(packet))[0].cpu_s for _ in range(15)]
            )
        show("one FFT pass", unit_s * 1e3, "ms")
        for name, cost_s in (costs_s | {"all": sum(costs_s.values())}).items():
            show(name, cost_s / unit_s, "passes")

    def chain(self) -> None:
        """One more capture through `rxdsp run`."""
        usual, unit_s = self.usual_in_passes
        show("one FFT pass", unit_s * 1e3, "ms")
        show("as processes, CPU", usual.cpu_s / unit_s, "passes", most=15)
        show("as processes, wall", usual.wall_s / unit_s, "passes", most=9)
        show("the hub's share of that CPU", usual.hub_cpu_s / usual.cpu_s * 100, "%")
        show("as processes", 1 / usual.wall_s, "per s")
        alone, unit_s = in_passes(lambda: one_more(self.link("8dbm"), FIRST, LAST, "--in-process"))
        show("in one process, CPU", alone.cpu_s / unit_s, "passes")
        show("in one process, wall", alone.wall_s / unit_s, "passes")

    def lag(self) -> None:
        """The most that the profile is behind the accepted captures, in runs at full rate."""
        for count in (20, 60, LAST):
            written, streamed = largest_lags(self.link("8dbm"), count)
            show(f"profile.json, in {count} captures", written, "", most=15)
            show("the stream", streamed, "", most=15)

    def blind(self) -> None:
        """One more blind capture at a 2 km step, through `rxdsp run`."""
        cost, unit_s = in_passes(lambda: one_more(self.link("8dbm"), 4, 14, *BLIND))
        show("one FFT pass", unit_s * 1e3, "ms")
        show("CPU", cost.cpu_s / unit_s, "passes", most=200)
        show("CPU", cost.cpu_s, "s")

    def serial(self) -> None:
        """The hub and the average, fed with ready sums."""
        cost, unit_s = in_passes(lambda: serial_cost(self.link("8dbm"), 200, 1400))
        show("one FFT pass", unit_s * 1e3, "ms")
        show("captures", 1 / cost.wall_s, "per s", least=100)
        show("wall", cost.wall_s / unit_s, "passes")
        show("the hub's CPU", cost.hub_cpu_s * 1e3, "ms")
        show("the average's CPU", (cost.cpu_s - cost.hub_cpu_s) * 1e3, "ms")

    def receiver(self) -> None:
        """The receiver stages against OptiCommPy's."""
        (theirs, snr_db), (costs_s, packet) = self.opticommpy, stage_costs_s(self.link("8dbm"), 15, names=RECEIVER)
        show("OptiCommPy", theirs.cpu_s, "CPU s")
        show("its SNR, on the worse polarisation (locked if above 12)", min(snr_db), "dB", least=12)
        show("rxdsp's SNR", min(packet.meta["quality"]["snr_db"]), "dB")
        show("its CPU over rxdsp's", theirs.cpu_s / sum(costs_s.values()), "times", least=15)

    def cells(self) -> None:
        """One more capture with 1,000 cells against 150."""
        fine = one_more(
            self.link("8dbm"), FIRST, LAST, "--set", "ppe.step_km=0.15", "--set", "ppe.regularisation=tikhonov"
        )
        show("CPU", fine.cpu_s / self.usual.cpu_s, "times", most=1.2)
        show("wall", fine.wall_s / self.usual.wall_s, "times", most=1.2)

    def whole(self) -> None:
        """Eight captures of the 15 dBm link, from start to refined profile."""
        link = self.link("15dbm")
        run(link, 2)  # compiles the kernels
        ours, profile = run(link, 8)
        dense_s = np.mean([dense_cost(link, number)[0].wall_s for number in range(self.baseline_captures)])
        theirs_s = 8 * (dense_s + self.opticommpy[0].wall_s)
        show("rxdsp" + ("" if profile.refined else " (NOT REFINED)"), ours.wall_s, "s")
        show(f"the baseline, from {self.baseline_captures} of the 8 captures", theirs_s, "s")
        show("the baseline over rxdsp", theirs_s / ours.wall_s, "times", least=30)
        show("memory of all processes", ours.memory_gb, "GB", most=3)

    def blocks(self) -> None:
        """Streamed traffic against a dense G, for one capture and 150 cells."""
        link = self.link("8dbm")
        dense, dense_mw = dense_cost(link, 0)
        block_s = stage_costs_s(link, 2, BLOCKS)[0]["ppe"]
        cost, profile = run(link, 1, "--in-process", "--set", BLOCKS)
        show("dense G, first order", dense.cpu_s, "CPU s")
        show("streamed, refined", block_s, "CPU s")
        show("dense over streamed", dense.cpu_s / block_s, "times", least=15)
        show("their profiles differ by (median)", 10 * np.log10(np.median(dense_mw / profile.power_mw)), "dB")
        show("memory of a whole run in one process", cost.memory_gb, "GB", most=1)

    def capture(self) -> None:
        """One more capture of ten times the length."""
        long = one_more(link := self.link("long-capture"), FIRST // 5, LAST // 8)
        show("CPU", long.cpu_s / self.usual.cpu_s, "times", most=12)
        show("wall", long.wall_s / self.usual.wall_s, "times", most=12)
        show("memory of all processes", run(link, 8)[0].memory_gb, "GB", most=6)

    def ocean(self) -> None:
        """Twelve captures of 100 spans, 6,000 km at a 15 km step, from start to events."""
        cost, profile = run(link := self.link("ocean"), len(link.captures))
        losses = [(event["z_km"], event["loss_db"]) for event in profile.events if event["kind"] == "loss"]
        z_km, loss_db = min(losses, key=lambda loss: abs(loss[0] - FAR_LOSS_KM), default=(np.nan, np.nan))
        show("one FFT pass", fft_pass_s() * 1e3, "ms")
        show("wall", cost.wall_s, "s", most=60)
        show("memory of all processes", cost.memory_gb, "GB", most=4)
        show(f"error in the place of {FAR_LOSS_DB:g} dB at {FAR_LOSS_KM:g} km", abs(z_km - FAR_LOSS_KM), "km", most=5)
        show("error in its size", abs(loss_db - FAR_LOSS_DB), "dB", most=0.8)
        show("losses found", len(losses), "", most=1)

    def _beside_earlier(self, *words: object) -> None:
        ours_s, *theirs_s = in_turns([None, *self.earlier], *words)
        show("wall", ours_s, "s")
        for checkout, wall_s in zip(self.earlier, theirs_s, strict=True):
            show(f"over that of {checkout.name}, which takes {wall_s:.3g} s", ours_s / wall_s, "times")

    def demo(self) -> None:
        """`rxdsp demo`, with its kernels compiled."""
        self._beside_earlier("demo")

    def plain(self) -> None:
        """Eight captures of a link with no parts, from start to events."""
        self._beside_earlier("run", (link := self.link("plain")).config_path, link.folder / "captures")

    def start(self) -> None:
        """`rxdsp --help`."""
        show("wall", np.median([command("--help") for _ in range(9)]), "s", most=0.3)
