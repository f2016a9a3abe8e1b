"""An emulated M8199A system, as the M8070B program shows it."""

import json

from rxdsp.instruments.emulator.awgs import EmulatedAwg
from rxdsp.instruments.emulator.scpi import ScpiError, between, command, switch

_MODULES = ("M2", "M3")


class M8199A(EmulatedAwg):
    """M2 is the primary module and M3 the secondary. `clock` is M1.ClkGen on a clock module, or else one of M2's.

    Each of `start_errors` fails one start, after which M3 stays behind until it has been stopped.
    """

    identity = "Keysight Technologies,M8070B,EMULATED,0"

    def __init__(self, interleaved: bool, clock: str = "M1.ClkGen", software: tuple[int, ...] = (1, 5, 0)) -> None:
        super().__init__({})
        self.product, self._clock, self._software = "M8199A", clock, software
        self._has_clock_module = clock.startswith("M1.")
        self._scale = 2 if interleaved else 1
        self._names = [f"{module}.DataOut{n}" for module in _MODULES for n in range(1, 4 // self._scale + 1)]
        self._rate_hz = 128e9 * self._scale
        self._amplitudes_v = dict.fromkeys(self._names, 0.5)
        self._on: set[str] = set()
        self._armed: set[str] = set()
        self._running: set[str] = set()
        self._follows, self._polls_left, self._is_stuck = False, 0, False
        self.start_errors: list[str] = []

    def _known(self, name: str, *names: str) -> str:
        if name not in (names or self._names):
            raise ScpiError(-224, "Illegal parameter value")
        return name

    def _others(self) -> list[str]:
        return [self._clock, *["M1.RefClkOut16G"] * self._has_clock_module]

    @command("SYSTem:INFormation:IDENtifier?")
    def identifiers(self) -> str:
        return ",".join(f'"{name}"' for name in ("M1.System", *self._others(), *self._names))

    @command("SYSTem:INFormation:DETails:JSON?")
    def details(self, module: str) -> str:
        self._known(module, *_MODULES)
        return json.dumps({"ProductNumber": self.product, "SoftwareVersion": ".".join(map(str, (*self._software, 0)))})

    @command("SYSTem:INSTrument:ILVMode?")
    def is_interleaved(self, name: str) -> int:
        self._known(name, "M2.System", "M3.System")
        return int(self._scale == 2)

    @command("SYSTem:COUPling:FOLLower")
    def follow(self, name: str, state: str) -> None:
        self._known(name, "M3.System")
        if not self._must_be_told_to_follow():
            raise ScpiError(-221, "Settings conflict")
        self._follows = bool(switch(state))

    def _must_be_told_to_follow(self) -> bool:
        return (1, 1) <= self._software < (1, 2) or (self._software >= (1, 3) and not self._has_clock_module)

    @command("ABORt")
    def abort(self, module: str) -> None:
        self._running.discard(self._known(module, *_MODULES))
        self._armed.discard(module)
        self._is_stuck &= module != "M3"
        self.playing = None

    def _rate(self, offered: bool, name: str, rate_hz: str | None) -> float | None:
        if not offered:
            raise ScpiError(-113, "Undefined header")
        self._known(name, self._clock)
        if rate_hz is None:
            return self._rate_hz
        self._rate_hz = between(100e9 * self._scale, 128e9 * self._scale)(rate_hz)
        return None

    @command("FREQuency", "FREQuency?")
    def clock_module_rate(self, name: str, rate_hz: str | None = None) -> float | None:
        return self._rate(self._has_clock_module, name, rate_hz)

    @command("FREQuency:RASTer", "FREQuency:RASTer?")
    def own_rate(self, name: str, rate_hz: str | None = None) -> float | None:
        return self._rate(not self._has_clock_module, name, rate_hz)

    @command("TRACe:DELete")
    def delete(self, name: str, _segment: str) -> None:
        self._delete(self._known(name))

    @command("TRACe:DEFine")
    def define(self, name: str, segment: str, length: str) -> None:
        self._define(self._known(name), segment, length, 256 * self._scale, 256 * self._scale, 524_288 * self._scale)

    @command("TRACe:DATA")
    def data(self, name: str, segment: str, offset: str, block: bytes) -> None:
        self._store(self._known(name), segment, offset, block)

    @command("VOLTage:AMPLitude")
    def amplitude(self, name: str, volts: str) -> None:
        self._amplitudes_v[self._known(name)] = between(0.075, 1)(volts)

    @command("OUTPut", "OUTPut:STATe")
    def output(self, name: str, state: str) -> None:
        (self._on.add if switch(state) else self._on.discard)(self._known(name, *self._names, *self._others()))

    @command("INITiate:IMMediate:ARM")
    def arm(self, module: str) -> None:
        self._armed.add(self._known(module, *_MODULES))

    @command("INITiate:IMMediate")
    def start(self, module: str) -> None:
        together = self._software >= (1, 1)
        if self._known(module, *_MODULES) == "M3" and together:
            raise ScpiError(-221, "Settings conflict: only the primary module can be started")
        if self._has_clock_module and "M1.RefClkOut16G" not in self._on:
            raise ScpiError(-240, "Hardware error: no reference clock")
        if self.start_errors or self._is_stuck:
            self._is_stuck = True
            raise ScpiError(-240, self.start_errors.pop(0) if self.start_errors else "Hardware error: M3 is behind")
        self._running.add(module)
        coupled = self._follows or not self._must_be_told_to_follow()
        if together and coupled and (self._software >= (1, 2, 61) or self._armed == set(_MODULES)):
            self._running.add("M3")
        self._polls_left = 2 if self._software >= (1, 2, 52) else 0  # it takes a while to start

    @command("STATus:INSTrument:RUN?")
    def is_running(self, name: str) -> int:
        if self._software < (1, 2, 52):
            raise ScpiError(-113, "Undefined header")
        module = self._known(name, "M2.SampleMrk", "M3.SampleMrk")[:2]
        self._polls_left = max(0, self._polls_left - 1)
        return int(module in self._running and not self._polls_left)

    @command("OUTPut:GLOBal")
    def all_outputs(self, name: str, state: str) -> None:
        self._known(name, "M1.System")
        live = [name for name in sorted(self._on & set(self.memory)) if name[:2] in self._running]
        lanes = [self.memory[name] * self._amplitudes_v[name] / 254 for name in live]
        self.playing = (lanes, self._rate_hz) if switch(state) and lanes and not self._polls_left else None
