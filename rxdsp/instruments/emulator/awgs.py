"""Emulated Keysight AWGs."""

from typing import Any

import numpy as np

from rxdsp.instruments.emulator.scpi import Instrument, Parser, ScpiError, between, choice, command, switch
from rxdsp.link import Array

_BANDS_HZ = {"LOW": (95.6e9, 100.2e9), "MED": (107.2e9, 112.2e9), "HIGH": (115.2e9, 120.2e9)}
_CLOCKS_HZ = {"M8195A": (53.76e9, 65e9), "M8196A": (82.24e9, 93.4e9)}
_EXTENDED = {"DIV1": (512, 2560), "DIV2": (256, 1280), "DIV4": (128, 640)}
_EXTENDED_SAMPLES = 1 << 26  # far less than the instrument has


class Awg(Instrument):
    """`playing` is the lanes that leave it and their sample rate, fixed when it starts."""

    def __init__(self, settings: dict[str, tuple[Any, Parser]]) -> None:
        super().__init__(settings)
        self.memory: dict[Any, Array] = {}
        self.playing: tuple[list[Array], float] | None = None

    @command("SYSTem:ERRor?")
    def next_error(self) -> str:
        return str(self.errors.pop(0)) if self.errors else '0,"No error"'

    def _define(self, output: Any, segment: str, length: str, granularity: int, least: int, most: int) -> None:
        if segment != "1" or int(length) % granularity or not least <= int(length) <= most:
            raise ScpiError(-222, "Data out of range")
        self.memory[output] = np.zeros(int(length), np.int8)

    def _store(self, output: Any, segment: str, offset: str, block: bytes) -> None:
        if segment != "1" or output not in self.memory:
            raise ScpiError(-221, "Settings conflict")
        if not 0 <= int(offset) <= len(self.memory[output]) - len(block):
            raise ScpiError(-223, "Too much data")
        self.memory[output][int(offset) : int(offset) + len(block)] = np.frombuffer(block, np.int8)

    def _delete(self, output: Any) -> None:
        if self.memory.pop(output, None) is None:
            raise ScpiError(-221, "Settings conflict")


class Module(Awg):
    """M8194A, M8195A or M8196A."""

    def __init__(self, model: str) -> None:
        self.model, self.identity = model, f"Keysight Technologies,{model},EMULATED,0"
        settings: dict[str, tuple[Any, Parser]] = {
            "INSTrument:DACMode": ("SINGle", choice("SINGle", "DUAL", "FOUR")),
            "FREQuency:RASTer": (_CLOCKS_HZ.get(model, _BANDS_HZ["LOW"])[0], self._clock_hz),
            "ROSCillator:SOURce": ("INTernal", choice("INTernal", "EXTernal", "AXI")),
            "VOLTage<n>:AMPLitude": (0.5, between(0.075, 1)),
            "OUTPut<n>": (0, switch),
        }
        if model == "M8194A":
            settings["FREQuency:RANGe"] = ("LOW", choice(*_BANDS_HZ))
        else:
            settings["INITiate:CONTinuous"] = (0, switch)
        if model == "M8195A":
            settings["TRACe<n>:MMODe"] = ("INTernal", choice("INTernal", "EXTended"))
            settings["INSTrument:MEMory:EXTended:RDIVider"] = ("DIV1", choice(*_EXTENDED))
        super().__init__(settings)

    def _clock_hz(self, text: str) -> Any:
        return between(*(_CLOCKS_HZ.get(self.model) or _BANDS_HZ[self.values["FREQuency:RANGe"]]))(text)

    def _divider(self, channel: int) -> str | None:
        extended = self.values.get(f"TRACe{channel}:MMODe") == "EXTended"
        return self.values["INSTrument:MEMory:EXTended:RDIVider"] if extended else None

    def _outputs(self) -> tuple[int, ...]:
        return {"SINGle": (1,), "DUAL": (1, 4), "FOUR": (1, 2, 3, 4)}[self.values["INSTrument:DACMode"]]

    @command("ABORt")
    def abort(self) -> None:
        self.playing = None

    @command("TRACe<n>:DELete")
    def delete(self, channel: int, _segment: str) -> None:
        self._delete(channel)

    @command("TRACe<n>:DELete:ALL")
    def delete_all(self, channel: int) -> None:
        self.memory.pop(channel, None)

    @command("TRACe<n>:DEFine")
    def define(self, channel: int, segment: str, length: str) -> None:
        if self.playing or channel not in self._outputs():
            raise ScpiError(-221, "Settings conflict")
        if divider := self._divider(channel):
            self._define(channel, segment, length, *_EXTENDED[divider], _EXTENDED_SAMPLES)
        else:
            self._define(channel, segment, length, 128, 128, 262_144 if self.model == "M8195A" else 524_288)

    @command("TRACe<n>:DATA")
    def data(self, channel: int, segment: str, offset: str, block: bytes) -> None:
        self._store(channel, segment, offset, block)

    @command("INITiate:IMMediate")
    def start(self) -> None:
        on = [channel for channel in self._outputs() if self.values[f"OUTPut{channel}"] and channel in self.memory]
        if on and self.values.get("INITiate:CONTinuous", 1):
            lanes = [self.memory[channel] * self.values[f"VOLTage{channel}:AMPLitude"] / 254 for channel in on]
            self.playing = lanes, self.values["FREQuency:RASTer"] / int((self._divider(on[0]) or "1")[-1])


class M8199A(Awg):
    """Two modules, M2 and M3, and the clock M1, as the M8070B program shows them."""

    identity = "Keysight Technologies,M8070B,EMULATED,0"

    def __init__(self, interleaved: bool) -> None:
        super().__init__({})
        self._scale = 2 if interleaved else 1
        self._names = [f"{module}.DataOut{n}" for module in ("M2", "M3") for n in range(1, 4 // self._scale + 1)]
        self._rate_hz = 128e9 * self._scale
        self._amplitudes_v = dict.fromkeys(self._names, 0.5)
        self._on: set[str] = set()
        self._polls_left: dict[str, int] = {}

    def _known(self, name: str, *names: str) -> str:
        if name not in (names or self._names):
            raise ScpiError(-224, "Illegal parameter value")
        return name

    @command("SYSTem:INFormation:IDENtifier?")
    def identifiers(self) -> str:
        return ",".join(f'"{name}"' for name in ("M1.System", "M1.ClkGen", *self._names))

    @command("ABORt")
    def abort(self, module: str) -> None:
        self._polls_left.pop(self._known(module, "M2", "M3"), None)
        self.playing = None

    @command("FREQuency", "FREQuency?")
    def clock(self, name: str, rate_hz: str | None = None) -> float | None:
        self._known(name, "M1.ClkGen")
        if rate_hz is None:
            return self._rate_hz
        self._rate_hz = between(100e9 * self._scale, 130e9 * self._scale)(rate_hz)
        return None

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

    @command("OUTPut")
    def output(self, name: str, state: str) -> None:
        (self._on.add if switch(state) else self._on.discard)(self._known(name))

    @command("INITiate:IMMediate")
    def start(self, module: str) -> None:
        self._polls_left[self._known(module, "M2", "M3")] = 2  # it takes a while to start

    @command("STATus:INSTrument:RUN?")
    def running(self, name: str) -> int:
        module = self._known(name, "M2.SampleMrk", "M3.SampleMrk")[:2]
        if self._polls_left.get(module):
            self._polls_left[module] -= 1
        return int(self._polls_left.get(module) == 0)

    @command("OUTPut:GLOBal")
    def all_outputs(self, name: str, state: str) -> None:
        self._known(name, "M1.System")
        live = [name for name in sorted(self._on & set(self.memory)) if self._polls_left.get(name[:2]) == 0]
        lanes = [self.memory[name] * self._amplitudes_v[name] / 254 for name in live]
        self.playing = (lanes, self._rate_hz) if switch(state) and lanes else None
