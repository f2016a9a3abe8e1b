"""The real command line and runtime around toy stages, so that a test costs no DSP and can order any fault.

    python doubles.py run CONFIG ...

A toy capture's first sample is its value and its second a FAULT. The toy average depends on the order of the
captures and on each one's count, so any slip in the counting changes it.
"""

import os
import queue
import signal
import sys
import threading
import time
import types
from pathlib import Path

import numpy as np

NOISE, BUG, CRASH, DEADLOCK, SPIN, GATE, LONG_SUM, UNAVERAGEABLE, KILLS_THE_AVERAGE = range(1, 10)
# The average has one more dB of loss from each BENT capture on, and none from a MENDED one on.
DARK, BENT, MENDED, POOR, UNWATCHABLE = range(10, 15)
RESTARTING = 1000  # The watch says of a capture with this value, or a multiple, that it restarted the average.
FAULTY_STAGE = "phase"


def toy_capture(value, fault=0, points=20_000):
    samples = np.random.default_rng(value).integers(-100, 100, (4, points)).astype(np.int16)
    samples[0, :2] = value, fault
    return samples


def toy_average(values):
    """Each of the seven stages adds one."""
    total = 0
    for value in values:
        total = (31 * total + value + 7) % 1_000_003
    return total


class LiveSource:
    """Gives each value once, as fast as it is asked. A function among the values is called in its turn."""

    live, total, time_unix_s = True, None, None

    def __init__(self, values, faults=None):
        self.values, self.faults, self.given = values, faults or {}, 0

    @classmethod
    def fed(cls, faults=None):
        """One whose values come from `give`, until None."""
        values = queue.SimpleQueue()
        source = cls(iter(values.get, None), faults)
        source.give = lambda *given: [values.put(value) for value in given]
        return source

    def shots(self, stop):
        from rxdsp.capture import Capture, Shot

        for value in self.values:
            if callable(value):
                value()
                continue
            self.given += 1
            capture = Capture(
                toy_capture(value, self.faults.get(value, 0)), None, f"scope #{self.given}", self.time_unix_s
            )
            yield Shot(capture.source, lambda capture=capture: capture)


def spin(seconds):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        pass


def spin_with_the_lock(seconds):
    """It keeps the interpreter lock, and so holds up the heartbeats too."""
    sys.setswitchinterval(100)
    time.sleep(0.3)
    spin(seconds)
    sys.setswitchinterval(0.005)


def stay_if_held(step, folder):
    """The first process to reach a step that a test holds gives its pid, and stays there."""
    if (order := folder / f"hold {step}").exists():
        deadlock = order.read_text() == "deadlock"
        order.write_text(str(os.getpid()))
        order.rename(folder / "held")
        while True:
            spin(0.002)
            time.sleep(1e6 if deadlock else 0.01)


def misbehave(fault, folder):
    from rxdsp.errors import CaptureError, NoLightError, SignalError

    if fault == DARK:
        raise NoLightError("It holds only noise.")
    if fault == POOR:
        raise SignalError("The SNR is only 1 dB.")
    if fault == NOISE:
        raise CaptureError("It does not lock [bold]: is signal.baud_gbd right?")
    if fault == BUG:
        raise ZeroDivisionError("a slip")
    if fault == CRASH:
        os.kill(os.getpid(), signal.SIGTERM)
    if fault in (CRASH, DEADLOCK):
        threading.Event().wait()
    if fault == SPIN:
        spin(1e9)
    if fault == LONG_SUM:
        spin_with_the_lock(4.5)
    if fault == GATE:
        (folder / "reached").touch()
        while not (folder / "open").exists():
            spin(0.002)
            time.sleep(0.01)


class ToyStage:
    def __init__(self, name, config):
        self.name, self.folder, self.memory_gb = name, Path(config.signal.reference).parent, config.ppe.memory_gb

    def warm_up(self):
        stay_if_held("warm_up", self.folder)
        if (self.folder / "broken").exists():
            raise ImportError("no such kernel")

    def process(self, packet):
        from rxdsp.packet import Packet

        samples = packet.arrays["samples"].copy()
        samples[0, 0] += 1
        if self.name == FAULTY_STAGE:
            misbehave(samples[0, 1], self.folder)
        quality = {"snr_db": [20.0, float(samples[0, 0] - 7)], "memory_gb": self.memory_gb}
        return Packet(packet.meta | {"quality": quality}, {"samples": samples})


class ToyAverager:
    def __init__(self, config, state=None):
        from rxdsp.errors import ConfigError

        self.config, self.fingerprint = config, str(config.link.length_km)
        if state and state.meta["fingerprint"] != self.fingerprint:
            raise ConfigError("That checkpoint is of another link.")
        self.total, self.used, self.baseline = map(int, state.arrays["sums"]) if state else (0, 0, 0)
        self.loss_db = state.meta.get("loss_db", 0) if state else 0
        self.folder = Path(config.signal.reference).parent
        if (self.folder / "needs memory").exists():
            self.config = config.model_copy(update={"ppe": config.ppe.model_copy(update={"memory_gb": 2.0})})
        stay_if_held("open", self.folder)

    def add(self, packet):
        from rxdsp.errors import CaptureError
        from rxdsp.incidents.watch_report import WatchReport

        value, fault = map(int, packet.arrays["samples"][0, :2])
        if fault == UNAVERAGEABLE:
            raise CaptureError("Its wiring differs.")
        self.total, self.used = (31 * self.total + value) % 1_000_003, self.used + 1
        self.loss_db = 0 if fault == MENDED else self.loss_db + (fault == BENT)
        if fault == KILLS_THE_AVERAGE:
            os.kill(os.getpid(), signal.SIGKILL)
        if (added := self.folder / "added").exists():
            added.write_text(f"{added.read_text()} {value - 7}")
        stay_if_held("add", self.folder)
        return WatchReport("It restarted." * (value % RESTARTING == 7), "Singular" * (fault == UNWATCHABLE))

    def faults(self):
        from rxdsp.incidents.fault import Fault

        return [Fault("bend", "loss", 1, 20.0, 0.1, float(self.loss_db), 0.02)] * bool(self.loss_db)

    def snapshot(self):
        return self.total, self.used, self.baseline

    def state(self):
        from rxdsp.packet import Packet

        stay_if_held("state", self.folder)
        return Packet({"fingerprint": self.fingerprint, "loss_db": self.loss_db}, {"sums": np.array(self.snapshot())})

    def analyse(self, snapshot, final):
        from rxdsp.profile import Profile

        if (self.folder / "unsolvable").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        stay_if_held("last solve" if final else "live solve", self.folder)
        if final and (self.folder / "long solve").exists():
            spin_with_the_lock(3)
        total, used, baseline = snapshot
        curves = {"z_km": [0.5], "power_dbm": [total], "baseline_dbm": [baseline]}
        return Profile(**{name: np.array(curve, float) for name, curve in curves.items()}, captures_used=used)

    def refine(self, snapshot):
        return False

    def restart_average(self):
        self.total = 0
        stay_if_held("restart_average", self.folder)

    def as_baseline(self):
        stay_if_held("as_baseline", self.folder)
        return self.state()

    def former_baseline(self):
        from rxdsp.packet import Packet

        return Packet({})

    def choose_baseline(self, packet):
        self.use_baseline(packet)

    def set_baseline(self):
        self.baseline, self.loss_db = self.total, 0
        stay_if_held("set_baseline", self.folder)

    def use_baseline(self, packet):
        self.baseline = int(packet.arrays["sums"][0])


def install():
    import rxdsp.stages
    from rxdsp.profile import Profile

    rxdsp.stages.build_stage = ToyStage
    sys.modules["rxdsp.monitor.averager"] = types.SimpleNamespace(Averager=ToyAverager)
    Profile.summary = lambda profile: f"Used {profile.captures_used}."
    Profile.to_png = lambda profile: b"png"


if __name__ in ("__main__", "__mp_main__"):  # The second is a Dask worker.
    install()
if __name__ == "__main__" and sys.argv[1] == "child":
    from rxdsp.runtime.worker import child

    if Path("frozen at once").exists():
        os.kill(os.getpid(), signal.SIGSTOP)
    child.main()
elif __name__ == "__main__":
    from rxdsp.cli import main
    from rxdsp.runtime.hub import supervisor

    supervisor.CHILD_COMMAND = [sys.executable, __file__, "child"]
    main()
