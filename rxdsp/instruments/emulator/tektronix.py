"""An emulated Tektronix DPO70000."""

from rxdsp.instruments.emulator.optics import Optics
from rxdsp.instruments.emulator.scope import POINTS, RATE_HZ, DigitisedChannel, EmulatedScope
from rxdsp.instruments.emulator.scpi import Block, ScpiError, between, choice, command, switch

_ENCODINGS = {"RIBinary": ">i", "SRIbinary": "<i", "RPBinary": ">u", "SRPbinary": "<u"}
_DIVISIONS = 10


class Dpo70000(EmulatedScope):
    identity = "TEKTRONIX,DPO77002SX,EMULATED,CF:91.1CT FV:0"

    def __init__(self, optics: Optics) -> None:
        settings = {
            "HEADer": (1, switch),
            "SELect:CH<n>": (0, switch),
            "CH<n>:SCAle": (0.04, between(0.001, 1)),
            "CH<n>:POSition": (0.0, between(-8, 8)),
            "CH<n>:OFFSet": (0.0, between(-4, 4)),
            "ACQuire:MODe": ("SAMple", choice("SAMple", "PEAKdetect", "HIRes", "AVErage", "ENVelope")),
            "ACQuire:SAMPlingmode": ("IT", choice("RT", "IT", "ET")),
            "ACQuire:STOPAfter": ("RUNSTop", choice("RUNSTop", "SEQuence")),
            "HORizontal:FASTframe:STATE": (0, switch),
            "HORizontal:FASTframe:COUNt": (2, between(1, 1000)),
            "HORizontal:MODE": ("AUTO", choice("AUTO", "CONStant", "MANual")),
            "HORizontal:MODE:SAMPLERate": (optics.sample_rate_hz, RATE_HZ),
            "HORizontal:MODE:RECOrdlength": (optics.settings.samples, self._record_length),
            "DATa:ENCdg": ("RIBinary", choice(*_ENCODINGS)),
            "DATa:SOUrce": ("CH1", choice("CH1", "CH2", "CH3", "CH4")),
            "DATa:STARt": (1, int),
            "DATa:STOP": (1000, int),
            "WFMOutpre:BYT_Nr": ("2", choice("1", "2")),
        }
        super().__init__(optics, settings)
        self.values |= {"SELect:CH1": 1, "SELect:CH2": 1, "CH2:SCAle": 0.05, "CH3:OFFSet": 0.02, "CH4:POSition": 0.4}
        self._events: list[ScpiError] = []

    def _record_length(self, text: str) -> int:
        if self.values["HORizontal:MODE"] != "MANual":
            raise ScpiError(-221, "Settings conflict")
        return int(POINTS(text))

    def labelled(self, header: str, answer: str) -> str:
        return answer if header.startswith("*") or not self.values["HEADer"] else f":{header.upper()[:-1]} {answer}"

    def timebase(self) -> tuple[int, float]:
        factor = 2 if self.values["ACQuire:SAMPlingmode"] == "IT" else 1
        return self.values["HORizontal:MODE:RECOrdlength"], factor * self.values["HORizontal:MODE:SAMPLERate"]

    def in_equivalent_time(self) -> bool:
        return bool(self.values["ACQuire:SAMPlingmode"] == "ET")

    def vertical(self, channel: int) -> tuple[float, float] | None:
        scale_v, position, offset_v = (self.values[f"CH{channel}:{key}"] for key in ("SCAle", "POSition", "OFFSet"))
        return (_DIVISIONS * scale_v, offset_v - position * scale_v) if self.values[f"SELect:CH{channel}"] else None

    @command("*ESR?")
    def event_status(self) -> int:
        status, self._events, self.errors = super().event_status(), self.errors, []
        return status

    @command("ALLEv?")
    def all_events(self) -> str:
        events, self._events = self._events, []
        return ",".join(f'{-event.code},"{event.text}"' for event in events) or '0,"No events to report"'

    @command("ACQuire:STATE")
    def run(self, state: str) -> None:
        self.arm() if choice("RUN", "ON", "1", "STOP", "OFF", "0")(state) in ("RUN", "ON", "1") else self.halt()

    @command("ACQuire:STATE?")
    def running(self) -> int:
        return int(self.busy or self.values["ACQuire:STOPAfter"] == "RUNSTop")

    @command("*OPC?")
    def complete(self) -> int:
        self.finish()
        return 1

    @command("TRIGger:A:READY?")
    def ready(self) -> int:
        return int(self.armed)

    @command("TRIGger")
    def force(self, action: str) -> None:
        choice("FORCe")(action)
        self.trigger()

    def _source(self) -> DigitisedChannel:
        return self.record(int(self.values["DATa:SOUrce"][-1]))

    def _window(self) -> slice:
        return slice(self.values["DATa:STARt"] - 1, self.values["DATa:STOP"])

    def _unsigned_shift(self) -> int:
        unsigned = _ENCODINGS[self.values["DATa:ENCdg"]].endswith("u")
        return unsigned << (8 * int(self.values["WFMOutpre:BYT_Nr"]) - 1)

    @command("WFMOutpre:NR_Pt?")
    def points(self) -> int:
        return len(self._source().levels[self._window()])

    @command("WFMOutpre:XINcr?")
    def interval(self) -> str:
        return f"{self._source().interval_s:.8E}"

    @command("WFMOutpre:XZEro?", "WFMOutpre:PT_Off?")
    def start(self) -> int:
        return 0

    @command("WFMOutpre:YMUlt?")
    def step_v(self) -> float:
        return self._source().range_v / (1 << 8 * int(self.values["WFMOutpre:BYT_Nr"]))

    @command("WFMOutpre:YZEro?")
    def offset_v(self) -> float:
        return float(self.values[f"{self.values['DATa:SOUrce']}:OFFSet"])

    @command("WFMOutpre:YOFf?")
    def zero_code(self) -> float:
        return (self.offset_v() - self._source().centre_v) / self.step_v() + self._unsigned_shift()

    @command("CURVe?")
    def curve(self) -> Block:
        width = int(self.values["WFMOutpre:BYT_Nr"])
        codes = self._source().codes(width)[0][self._window()] + self._unsigned_shift()
        frames = int(self.values["HORizontal:FASTframe:COUNt"]) if self.values["HORizontal:FASTframe:STATE"] else 1
        return Block(frames * codes.astype(f"{_ENCODINGS[self.values['DATa:ENCdg']]}{width}").tobytes(), 1)
