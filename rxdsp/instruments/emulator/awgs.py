"""Emulated Keysight AWGs."""

from typing import Any

import numpy as np

from rxdsp.instruments.emulator.scpi import (
    Block,
    EmulatedInstrument,
    Parser,
    ScpiError,
    between,
    choice,
    command,
    switch,
)
from rxdsp.link import Array

_BANDS_HZ = {"LOW": (95.6e9, 100.2e9), "MED": (107.2e9, 112.2e9), "HIGH": (115.2e9, 120.2e9)}
_CLOCKS_HZ = {"M8195A": (53.76e9, 65e9), "M8196A": (82.24e9, 93.4e9)}
_EXTENDED = {"DIV1": (512, 2560), "DIV2": (256, 1280), "DIV4": (128, 640)}
_DIVIDER = "INSTrument:MEMory:EXTended:RDIVider"
_LAYOUT = ("DACMode", "MMODe", "RDIVider")
_EXTENDED_SAMPLES = 1 << 26  # far less than the instrument has


class EmulatedAwg(EmulatedInstrument):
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


class Module(EmulatedAwg):
    """An M8194A or M8196A, and what the M8195A shares with them."""

    def __init__(self, model: str, more: dict[str, tuple[Any, Parser]] | None = None) -> None:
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
        super().__init__(settings | (more or {}))

    def _clock_hz(self, text: str) -> Any:
        return between(*(_CLOCKS_HZ.get(self.model) or _BANDS_HZ[self.values["FREQuency:RANGe"]]))(text)

    def _limits(self, channel: int) -> tuple[int, int, int]:
        """Granularity, and the least and most samples."""
        return 128, 128, 524_288

    def _data_rate_hz(self, channel: int) -> float:
        return float(self.values["FREQuency:RASTer"])

    def _plays(self, channel: int) -> bool:
        return bool(self.values[f"OUTPut{channel}"]) and channel in self.memory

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
        self._define(channel, segment, length, *self._limits(channel))

    @command("TRACe<n>:DATA")
    def data(self, channel: int, segment: str, offset: str, block: bytes) -> None:
        self._store(channel, segment, offset, block)

    @command("INITiate:IMMediate")
    def start(self) -> None:
        on = [channel for channel in self._outputs() if self._plays(channel)]
        if on and self.values.get("INITiate:CONTinuous", 1):
            lanes = [self.memory[channel] * self.values[f"VOLTage{channel}:AMPLitude"] / 254 for channel in on]
            self.playing = lanes, self._data_rate_hz(on[0])


class M8195A(Module):
    """It starts as someone else left it: playing a sequence from channel 1's extended memory, segment 2 selected."""

    def __init__(self) -> None:
        settings: dict[str, tuple[Any, Parser]] = {
            "TRACe<n>:MMODe": ("INTernal", choice("INTernal", "EXTended")),
            _DIVIDER: ("DIV1", choice(*_EXTENDED)),
            "FUNCtion:MODE": ("STSequence", choice("ARBitrary", "STSequence", "STSCenario")),
        }
        super().__init__("M8195A", settings)
        self.values["TRACe1:MMODe"] = "EXTended"
        self._selected = dict.fromkeys(range(1, 5), "2")

    def _extended(self) -> list[int]:
        return [channel for channel in self._outputs() if self.values[f"TRACe{channel}:MMODe"] == "EXTended"]

    def execute(self, message: bytes) -> list[bytes | Block]:
        """The memory's layout is judged at the end of a message, and a new one empties the memory."""
        with self.lock:
            before = {key: value for key, value in self.values.items() if key.endswith(_LAYOUT)}
            answers = super().execute(message)
            if len(self._extended()) > int(self.values[_DIVIDER][-1]):
                self.values |= before
                self.errors.append(ScpiError(-221, "Settings conflict: too many extended channels for the divider"))
            elif any(self.values[key] != value for key, value in before.items()):
                self.memory.clear()
        return answers

    def _limits(self, channel: int) -> tuple[int, int, int]:
        extended = (*_EXTENDED[self.values[_DIVIDER]], _EXTENDED_SAMPLES)
        return extended if channel in self._extended() else (128, 128, 262_144)

    def _data_rate_hz(self, channel: int) -> float:
        return super()._data_rate_hz(channel) / (int(self.values[_DIVIDER][-1]) if channel in self._extended() else 1)

    def _plays(self, channel: int) -> bool:
        chosen = channel not in self._extended() or self._selected[channel] == "1"
        return super()._plays(channel) and chosen and self.values["FUNCtion:MODE"] == "ARBitrary"

    @command("TRACe<n>:SELect")
    def select(self, channel: int, segment: str) -> None:
        if segment != "1" or channel not in self.memory:
            raise ScpiError(-222, "Data out of range")
        self._selected[channel] = segment
