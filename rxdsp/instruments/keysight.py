"""Keysight Infiniium scopes, the UXR and Z series among them."""

from collections.abc import Iterator

import numpy as np

from rxdsp.formats.waveforms import FormatError, ScopeChannel, stated_interval_s
from rxdsp.instruments.scope import ScopeDriver
from rxdsp.instruments.visa import InstrumentError, scpi_errors

_TYPES = {1: "i1", 2: "<i2"}
_NOT_SAMPLES = {2: "averaging", 10: "peak detect"}
_NOT_REAL_TIME = {"ETI": "equivalent-time", "SEG": "segmented"}


class Keysight(ScopeDriver):
    def commands(self) -> Iterator[str]:
        settings = self.settings
        yield "*CLS;:SYSTem:HEADer OFF"
        yield ":STOP"
        for number in settings.channels:
            yield f":CHANnel{number}:DISPlay ON"
            if settings.range_v:
                yield f":CHANnel{number}:RANGe {settings.range_v:g}"
        yield ":ACQuire:INTerpolate OFF"  # it multiplies the points by up to 16, and adds nothing
        if settings.sample_rate_gsps:
            yield f":ACQuire:SRATe {settings.sample_rate_gsps * 1e9:.12g}"
        if settings.points:
            yield f":ACQuire:POINts {settings.points}"
        if settings.trigger == "force":
            yield ":TRIGger:SWEep AUTO"
        yield f":WAVeform:FORMat {'BYTE' if settings.bytes_per_sample == 1 else 'WORD'}"
        yield ":WAVeform:BYTeorder LSBFirst"
        yield f":WAVeform:STReaming {'ON' if settings.streaming else 'OFF'}"

    def arm(self) -> None:
        mode = self.link.query(":ACQuire:MODE?")
        if name := _NOT_REAL_TIME.get(mode[:3].upper()):
            raise FormatError(f"the scope is in {name} mode. Choose real time, on the panel or with scope.setup")
        self.link.query(":STOP;*OPC?")
        self.link.query(":ADER?")  # reading clears it
        self.link.write(":SINGle")

    def has_triggered(self) -> bool:
        return self.link.number(":ADER?") == 1

    def read_channel(self, number: int) -> ScopeChannel:
        preamble = self.link.query(f":WAVeform:SOURce CHANnel{number};:WAVeform:PREamble?")
        try:
            form, kind, points, _, interval_s, _, _, gain_v, origin_v, zero = map(float, preamble.split(",")[:10])
            dtype = np.dtype(_TYPES[int(form)])
        except (ValueError, KeyError):
            raise InstrumentError(f"{self.link.address}: an unexpected preamble, {preamble[:80]!r}") from None
        if mode := _NOT_SAMPLES.get(int(kind)):
            raise FormatError(f"the scope has {mode} on. Turn it off, on the panel or with scope.setup")
        self.limit.check_size(int(points))
        size = int(points) * dtype.itemsize
        codes = np.frombuffer(self.link.query_block(":WAVeform:DATA?", size, size), dtype)
        return ScopeChannel(f"Channel {number}", codes, stated_interval_s(interval_s), gain_v, origin_v - zero * gain_v)

    def errors(self) -> list[str]:
        return scpi_errors(self.link, ":SYSTem:ERRor? STRing")
