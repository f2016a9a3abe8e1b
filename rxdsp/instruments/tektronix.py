"""Tektronix DPO70000 scopes."""

from collections.abc import Iterator

import numpy as np

from rxdsp.formats.waveforms import FormatError, ScopeChannel, stated_interval_s
from rxdsp.instruments.scope import ScopeDriver

_DIVISIONS = 10
_UNKNOWN_COMMAND = 0x20
_ERROR_BITS = 0x3C  # query, device, execution and command errors
_REAL_TIME = "ACQuire:SAMPlingmode RT"
_SCALING = ";".join(f":WFMOutpre:{key}?" for key in ("BYT_Nr", "NR_Pt", "XINcr", "YMUlt", "YOFf", "YZEro"))


class Tektronix(ScopeDriver):
    _has_sampling_mode = False

    def commands(self) -> Iterator[str]:
        settings = self.settings
        yield "*CLS;:HEADer OFF"
        yield "ACQuire:STATE STOP"
        for number in settings.channels:
            yield f"SELect:CH{number} ON"
            if settings.range_v:
                yield f"CH{number}:SCAle {settings.range_v / _DIVISIONS:g}"
        self._has_sampling_mode = self._knows(_REAL_TIME)  # the 4, 5 and 6 Series have no such setting
        if self._has_sampling_mode:
            yield _REAL_TIME
        if settings.sample_rate_gsps or settings.points:
            yield "HORizontal:MODE MANual"
        if settings.sample_rate_gsps:
            yield f"HORizontal:MODE:SAMPLERate {settings.sample_rate_gsps * 1e9:.12g}"
        if settings.points:
            yield f"HORizontal:MODE:RECOrdlength {settings.points}"
        yield "ACQuire:STOPAfter SEQuence"
        yield "DATa:ENCdg SRIbinary"
        yield f"WFMOutpre:BYT_Nr {settings.bytes_per_sample or 1}"

    def _knows(self, command: str) -> bool:
        self.link.write(command)
        status = int(self.link.number("*ESR?"))
        self.link.write("*CLS")
        return not status & _UNKNOWN_COMMAND

    def _check_modes(self) -> None:
        """Before each shot, since somebody may be at the panel."""
        mode = self.link.query("ACQuire:MODe?")
        if not mode.upper().startswith(("SAM", "HIR")):
            raise FormatError(f"the scope acquires in {mode} mode. Choose Sample, on the panel or with scope.setup")
        if self._has_sampling_mode and self.link.query("ACQuire:SAMPlingmode?").upper() == "ET":
            raise FormatError("the scope is in equivalent-time mode. Choose Real Time, and look at scope.setup")
        if self.link.query("HORizontal:FASTframe:STATE?").upper() not in ("0", "OFF"):
            raise FormatError("the scope has FastFrame on. Turn it off, on the panel or with scope.setup")

    def arm(self) -> None:
        self._check_modes()
        # DATa:STOP does not follow the record length, and a stale one shortens the transfer without a word.
        points = round(self.link.number("HORizontal:MODE:RECOrdlength?"))
        self.link.write(f"DATa:STARt 1;:DATa:STOP {points};:ACQuire:STATE RUN")

    def has_triggered(self) -> bool:
        if self.settings.trigger == "force" and self.link.number("TRIGger:A:READY?"):
            self.link.write("TRIGger FORCe")
        return self.link.number("ACQuire:STATE?") == 0

    def read_channel(self, number: int) -> ScopeChannel:
        width, points, interval_s, gain_v, zero, origin_v = self.link.numbers(f"DATa:SOUrce CH{number};{_SCALING}", 6)
        self.limit.check_size(int(points))
        size = int(points * width)
        codes = np.frombuffer(self.link.query_block("CURVe?", size, size), f"<i{int(width)}")
        return ScopeChannel(f"CH{number}", codes, stated_interval_s(interval_s), gain_v, origin_v - zero * gain_v)

    def errors(self) -> list[str]:
        return [self.link.query("ALLEv?")] if int(self.link.number("*ESR?")) & _ERROR_BITS else []
