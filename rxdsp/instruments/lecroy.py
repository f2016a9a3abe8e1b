"""Teledyne LeCroy LabMaster and WaveMaster scopes."""

from collections.abc import Iterator

import numpy as np

from rxdsp.formats.scopes.lecroy_trc import parse_descriptor
from rxdsp.formats.waveforms import FormatError, ScopeChannel
from rxdsp.instruments.scope import ScopeDriver
from rxdsp.instruments.visa import InstrumentError

_VERTICAL_DIVISIONS, _HORIZONTAL_DIVISIONS = 8, 10
_NEW_DATA, _ARMED = 0x0001, 0x2000
_REGISTERS = {32: ("CMR?", "command error"), 16: ("EXR?", "execution error"), 8: ("DDR?", "overload or hardware fault")}
_HORIZONTAL = "app.Acquisition.Horizontal"


class LeCroy(ScopeDriver):
    def commands(self) -> Iterator[str]:
        settings = self.settings
        yield "*CLS;CHDR OFF"
        yield "TRMD STOP"
        yield f"COMM_FORMAT DEF9,{'BYTE' if settings.bytes_per_sample == 1 else 'WORD'},BIN"
        yield "CORD LO"
        yield "WFSU SP,0,NP,0,FP,0,SN,0"
        for number in settings.channels:
            yield f"C{number}:TRACE ON"
            if settings.range_v:
                yield f"C{number}:VDIV {settings.range_v / _VERTICAL_DIVISIONS:g}"
        if settings.sample_rate_gsps:
            yield f"VBS '{_HORIZONTAL}.Maximize=\"FixedSampleRate\"'"
            yield f"VBS '{_HORIZONTAL}.SampleRate={settings.sample_rate_gsps * 1e9:.12g}'"
        if settings.points:
            rate_hz = self.link.number(f"VBS? 'return={_HORIZONTAL}.SampleRate'")
            yield f"TDIV {settings.points / rate_hz / _HORIZONTAL_DIVISIONS:.9g}"

    def arm(self) -> None:
        self.link.query("TRMD STOP;INR?")  # reading clears it
        self.link.write("TRMD SINGLE")

    def has_triggered(self) -> bool:
        state = int(self.link.number("INR?"))
        if self.settings.trigger == "force" and state & _ARMED and not state & _NEW_DATA:
            self.link.write("FRTR")
        return bool(state & _NEW_DATA)

    def read_channel(self, number: int) -> ScopeChannel:
        block = self.link.query_block(f"C{number}:WF? ALL", None, 2 * self.limit.max_points + (1 << 20))
        found = parse_descriptor(bytes(block[:512]), self.limit) if block.startswith(b"WAVEDESC") else None
        if found is None or len(block) < found.samples_start + found.segments * found.points * found.dtype.itemsize:
            raise InstrumentError(f"{self.link.address}: C{number}:WF? ALL: a short read, {len(block)} bytes")
        if found.unusable or found.segments > 1:
            raise FormatError(found.unusable or "the scope is in sequence mode. Choose real time")
        return found.channel(np.frombuffer(block, found.dtype, found.points, found.samples_start))

    def errors(self) -> list[str]:
        status = int(self.link.number("*ESR?"))
        return [f"{kind} {self.link.query(query)}" for bit, (query, kind) in _REGISTERS.items() if status & bit]
