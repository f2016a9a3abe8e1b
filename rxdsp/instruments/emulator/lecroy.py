"""An emulated Teledyne LeCroy LabMaster."""

import struct

from rxdsp.instruments.emulator.optics import Optics
from rxdsp.instruments.emulator.scope import MAX_POINTS, RATE_HZ, EmulatedScope
from rxdsp.instruments.emulator.scpi import Block, ScpiError, between, choice, command, switch

_HORIZONTAL = "app.acquisition.horizontal."
_DESCRIPTOR_BYTES = 346
_EXTRA_POINTS = 2


class LabMaster(EmulatedScope):
    identity = "LECROY,MCM-ZI-A,EMULATED,0"
    relative_headers = False

    def __init__(self, optics: Optics) -> None:
        settings = {
            "CHDR": ("SHORT", choice("SHORT", "LONG", "OFF")),
            "CORD": ("HI", choice("HI", "LO")),
            "ILVD": (0, switch),
            "TDIV": (optics.settings.samples / optics.sample_rate_hz / 10, between(2e-11, 1)),
            "C<n>:TRACE": (0, switch),
            "C<n>:VDIV": (0.05, between(0.001, 1)),
            "C<n>:OFST": (0.0, between(-4, 4)),
        }
        super().__init__(optics, settings)
        self.values |= {"C1:TRACE": 1, "C2:TRACE": 1, "C2:VDIV": 0.06, "C3:OFST": 0.02}
        self._rate_hz, self._fixed_rate = optics.sample_rate_hz, False
        self._width, self._sparsing, self._was_armed = 1, 10, False
        self._registers = {"CMR": 0, "EXR": 0, "DDR": 0}

    def labelled(self, header: str, answer: str) -> str:
        return answer if self.values["CHDR"] == "OFF" else f"{header.upper()[:-1]} {answer}"

    def timebase(self) -> tuple[int, float]:
        return min(round(10 * self.values["TDIV"] * self._rate_hz), MAX_POINTS) + _EXTRA_POINTS, self._rate_hz

    def in_equivalent_time(self) -> bool:
        return bool(self.values["ILVD"])

    def vertical(self, channel: int) -> tuple[float, float] | None:
        on, scale_v, offset_v = (self.values[f"C{channel}:{key}"] for key in ("TRACE", "VDIV", "OFST"))
        return (8 * scale_v, -offset_v) if on else None

    @command("*ESR?")
    def event_status(self) -> int:
        status = super().event_status()
        self._registers |= {name: 1 for name, bit in (("CMR", 32), ("EXR", 16), ("DDR", 8)) if status & bit}
        self.errors.clear()
        return status

    def _take(self, name: str) -> int:
        value, self._registers[name] = self._registers[name], 0
        return value

    @command("CMR?")
    def command_error(self) -> int:
        return self._take("CMR")

    @command("EXR?")
    def execution_error(self) -> int:
        return self._take("EXR")

    @command("DDR?")
    def device_error(self) -> int:
        return self._take("DDR")

    @command("COMM_FORMAT", "CFMT")
    def comm_format(self, block: str, width: str, encoding: str) -> None:
        choice("DEF9")(block), choice("BIN")(encoding)
        self._width = 2 if choice("BYTE", "WORD")(width) == "WORD" else 1

    @command("WFSU")
    def waveform_setup(self, *pairs: str) -> None:
        given = {
            choice("SP", "NP", "FP", "SN")(key): int(value) for key, value in zip(pairs[::2], pairs[1::2], strict=True)
        }
        self._sparsing = max(1, given.get("SP", self._sparsing))

    @command("VBS", "VBS?")
    def script(self, line: str) -> float | None:
        name, _, value = line.lower().replace(" ", "").partition("=")
        if (name, value) == ("return", _HORIZONTAL + "samplerate"):
            return self._rate_hz
        if (name, value) == (_HORIZONTAL + "maximize", '"fixedsamplerate"'):
            self._fixed_rate = True
        elif name == _HORIZONTAL + "samplerate" and self._fixed_rate:
            self._rate_hz = RATE_HZ(value)
        else:
            raise ScpiError(-200, "Execution error")
        return None

    @command("TRMD", "ARM")
    def trigger_mode(self, mode: str = "SINGLE") -> None:
        self._was_armed = choice("SINGLE", "STOP")(mode) == "SINGLE"
        self.arm() if self._was_armed else self.halt()

    @command("FRTR")
    def force(self) -> None:
        self.trigger()

    @command("WAIT")
    def wait(self, _seconds: str = "0") -> None:
        self.finish()

    @command("INR?")
    def state_changes(self) -> int:
        state = 0x0001 * self.has_new_data + 0x2000 * self._was_armed
        self.has_new_data = self._was_armed = False
        return state

    @command("C<n>:WF?")
    def waveform(self, channel: int, part: str = "ALL") -> Block:
        record, order = self.record(channel), "<" if self.values["CORD"] == "LO" else ">"
        codes, step_v = record.codes(self._width)
        samples = codes[:: self._sparsing].astype(f"{order}i{self._width}").tobytes()
        points, descriptor = len(samples) // self._width, bytearray(_DESCRIPTOR_BYTES)
        for offset, layout, *values in (
            (0, "16s16s", b"WAVEDESC", b"LECROY_2_3"),
            (32, "HHi", self._width - 1, order == "<", _DESCRIPTOR_BYTES),
            (60, "i", len(samples)),
            (76, "16s", b"LECROYMCM-ZI-A"),
            (116, "4i", points, points - _EXTRA_POINTS, 0, points - 1),
            (136, "3i", self._sparsing, 0, 1),
            (156, "ff", step_v, -record.centre_v),
            (172, "h2xf", self.bits, record.interval_s * self._sparsing),
            (316, "H", self.in_equivalent_time()),
            (344, "H", channel - 1),
        ):
            struct.pack_into(order + str(layout), descriptor, int(offset), *values)
        parts = {"ALL": bytes(descriptor) + samples, "DESC": bytes(descriptor), "DAT1": samples}
        part = choice(*parts)(part)
        return Block(parts[part], 9, self.labelled(f"C{channel}:WF?", f"{part},").encode())
