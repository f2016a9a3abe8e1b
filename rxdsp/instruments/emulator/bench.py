"""The whole emulated bench: an AWG, the link, a scope of each dialect, and a port to tamper with them."""

from collections import deque
from contextlib import ExitStack
from typing import Self

from rxdsp.config import Config
from rxdsp.config.simulation import Ageing, Cut, LaunchChange, LinkFault, Loss
from rxdsp.errors import ConfigError
from rxdsp.instruments.emulator.awgs import M8195A, EmulatedAwg, Module
from rxdsp.instruments.emulator.keysight import Infiniium
from rxdsp.instruments.emulator.lecroy import LabMaster
from rxdsp.instruments.emulator.m8199a import M8199A
from rxdsp.instruments.emulator.optics import Optics
from rxdsp.instruments.emulator.scpi import EmulatedInstrument, ScpiError, between, command, switch
from rxdsp.instruments.emulator.server import Server
from rxdsp.instruments.emulator.tektronix import Dpo70000


class Control(EmulatedInstrument):
    identity = "rxdsp,emulated bench,0,1"

    def __init__(self, optics: Optics, faults: deque[str | None]) -> None:
        super().__init__({})
        self._optics, self._faults = optics, faults

    def typed(self, line: str) -> str | None:
        """Run a line from the keyboard, and say what was wrong with it."""
        with self.lock:
            self.errors.clear()
            self.execute(line.strip().replace("#", "").encode())
            return self.errors.pop().text.rstrip(".") if self.errors else None

    @command("SYSTem:ERRor?")
    def next_error(self) -> str:
        return str(self.errors.pop(0)) if self.errors else '0,"No error"'

    def _insert(self, fault: LinkFault) -> None:
        try:
            self._optics.insert(fault)
        except ConfigError as error:
            raise ScpiError(-222, str(error)) from None

    @command("LOSS")
    def loss(self, *numbers: str) -> None:
        z_km, loss_db = " ".join(numbers).split()
        self._insert(Loss(z_km=between(0, 1e5)(z_km), loss_db=between(1e-3, 60)(loss_db)))

    @command("AGE")
    def age(self, *numbers: str) -> None:
        span, db_per_km = " ".join(numbers).split()
        self._insert(Ageing(span=int(span), db_per_km=between(1e-5, 1)(db_per_km)))

    @command("AMPLIFIER")
    def move_amplifier(self, *numbers: str) -> None:
        span, change_db = " ".join(numbers).split()
        self._insert(LaunchChange(span=int(span), change_db=between(-30, 15)(change_db)))

    @command("CUT")
    def cut(self) -> None:
        self._insert(Cut())

    @command("SPLICE")
    def splice(self) -> None:
        self._optics.faults = tuple(fault for fault in self._optics.faults if not isinstance(fault, Cut))

    @command("CLEAR")
    def remove_faults(self) -> None:
        self._optics.faults = ()

    @command("TRIGGER")
    def trigger(self, state: str) -> None:
        self._optics.triggers = bool(switch(state))

    @command("STALL")
    def stall(self) -> None:
        self._faults.append("stall")

    @command("SHORT")
    def short(self) -> None:
        self._faults.append("short")

    @command("DISCONNECT")
    def disconnect(self) -> None:
        self._faults.append("disconnect")


def _awg_of(config: Config) -> EmulatedAwg:
    settings = config.awg
    if settings is None or settings.model is None:
        return Module("M8194A")
    if settings.model == "M8199A":
        return M8199A(settings.interleaved, settings.clock or "M1.ClkGen")
    return M8195A() if settings.model == "M8195A" else Module(settings.model)


class EmulatedBench:
    """Listens on `port` and the four after it, or on free ports if that is 0. The scopes share one queue of faults."""

    def __init__(self, config: Config, port: int = 0, host: str = "127.0.0.1") -> None:
        self.awg = _awg_of(config)
        self.optics = Optics(config, self.awg)
        self.faults: deque[str | None] = deque()
        self.control = Control(self.optics, self.faults)
        self.scopes = {
            "keysight": Infiniium(self.optics),
            "tektronix": Dpo70000(self.optics),
            "lecroy": LabMaster(self.optics),
        }
        self.servers: dict[str, Server] = {}
        with ExitStack() as stack:
            for place, (name, instrument) in enumerate(
                {"awg": self.awg, **self.scopes, "control": self.control}.items()
            ):
                self.servers[name] = Server(instrument, port and port + place, self.faults, host)
                stack.callback(self.servers[name].close)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
