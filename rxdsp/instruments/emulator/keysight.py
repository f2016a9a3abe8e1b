"""An emulated Keysight Infiniium."""

from rxdsp.instruments.emulator.optics import Optics
from rxdsp.instruments.emulator.scope import POINTS, RATE_HZ, EmulatedScope
from rxdsp.instruments.emulator.scpi import Block, between, choice, command, switch

_WIDTHS = {"ASCii": 0, "BYTE": 1, "WORD": 2}


class Infiniium(EmulatedScope):
    identity = "KEYSIGHT TECHNOLOGIES,UXR1104A,EMULATED,0"
    bits = 10

    def __init__(self, optics: Optics) -> None:
        settings = {
            "SYSTem:HEADer": (1, switch),
            "CHANnel<n>:DISPlay": (0, switch),
            "CHANnel<n>:RANGe": (0.4, between(0.008, 4)),
            "CHANnel<n>:OFFSet": (0.0, between(-4, 4)),
            "ACQuire:MODE": ("RTIMe", choice("RTIMe", "PDETect", "ETIMe", "SEGMented")),
            "ACQuire:AVERage": (0, switch),
            "ACQuire:INTerpolate": (1, switch),
            "ACQuire:SRATe": (optics.sample_rate_hz, RATE_HZ),
            "ACQuire:POINts": (optics.settings.samples, POINTS),
            "TRIGger:SWEep": ("TRIGgered", choice("AUTO", "TRIGgered")),
            "TRIGger:MODE": ("EDGE", choice("EDGE")),
            "TRIGger:EDGE:SOURce": ("AUX", choice("AUX")),
            "WAVeform:FORMat": ("ASCii", choice(*_WIDTHS)),
            "WAVeform:BYTeorder": ("MSBFirst", choice("MSBFirst", "LSBFirst")),
            "WAVeform:STReaming": (0, switch),
            "WAVeform:SOURce": ("CHANnel1", choice(*(f"CHANnel{number}" for number in range(1, 5)))),
        }
        super().__init__(optics, settings)
        self.values |= {"CHANnel1:DISPlay": 1, "CHANnel2:DISPlay": 1, "CHANnel2:RANGe": 0.5, "CHANnel3:OFFSet": 0.02}

    def labelled(self, header: str, answer: str) -> str:
        plain = header.startswith("*") or not self.values["SYSTem:HEADer"]
        return answer if plain else f":{header.upper().rstrip('?')} {answer}"

    def timebase(self) -> tuple[int, float]:
        factor = 2 if self.values["ACQuire:INTerpolate"] else 1
        return factor * int(self.values["ACQuire:POINts"]), factor * self.values["ACQuire:SRATe"]

    def in_equivalent_time(self) -> bool:
        return bool(self.values["ACQuire:MODE"] == "ETIMe")

    def vertical(self, channel: int) -> tuple[float, float] | None:
        on, range_v, centre_v = (self.values[f"CHANnel{channel}:{key}"] for key in ("DISPlay", "RANGe", "OFFSet"))
        return (range_v, centre_v) if on else None

    @command("SYSTem:ERRor?")
    def next_error(self, form: str | None = None) -> str:
        text = str(self.errors.pop(0)) if self.errors else '0,"No error"'
        return text if form and choice("STRing", "NUMBer")(form) == "STRing" else text.partition(",")[0]

    @command("TRIGger:LEVel")
    def trigger_level(self, source: str, volts: str) -> None:
        choice("AUX")(source), between(-5, 5)(volts)

    @command("STOP")
    def stop(self) -> None:
        self.halt()

    @command("SINGle")
    def single(self) -> None:
        self.arm(self.values["TRIGger:SWEep"] == "AUTO")

    @command("DIGitize")
    def digitize(self) -> None:
        self.single()
        self.finish()

    @command("ADER?")
    def acquisition_done(self) -> str:
        done, self.has_new_data = self.has_new_data, False
        return f"+{done:d}"

    @command("WAVeform:PREamble?")
    def preamble(self) -> str:
        values = self.values
        record, width = self.record(int(values["WAVeform:SOURce"][-1])), _WIDTHS[values["WAVeform:FORMat"]]
        kind = 10 if values["ACQuire:MODE"] == "PDETect" else 2 if values["ACQuire:AVERage"] else 1
        kind = 6 if kind == 1 and values["ACQuire:INTerpolate"] else kind
        points, step_v = len(record.levels), record.codes(width or 2)[1]
        scaling = f"{record.interval_s:.14E},0,0,{step_v:.14E},{record.centre_v:.14E},0"
        display = f"{points * record.interval_s:E},0,{record.range_v:E},{record.centre_v:E}"
        return (
            f'{width},{kind},{points},1,{scaling},1,{display},"1 JAN 2000","00:00:00:00","UXR1104A:0",0,100,2,1,1E11,0'
        )

    @command("WAVeform:DATA?")
    def data(self) -> str | Block:
        record, width = self.record(int(self.values["WAVeform:SOURce"][-1])), _WIDTHS[self.values["WAVeform:FORMat"]]
        codes, step_v = record.codes(width or 2)
        if not width:
            return ",".join(f"{volts:.5E}" for volts in codes * step_v + record.centre_v)
        order = "<" if self.values["WAVeform:BYTeorder"] == "LSBFirst" else ">"
        return Block(codes.astype(f"{order}i{width}").tobytes(), None if self.values["WAVeform:STReaming"] else 1)
