"""Keysight M8194A, M8195A and M8196A, each behind its own SCPI server."""

from collections.abc import Iterator

from rxdsp.config.bench import AwgSettings
from rxdsp.instruments.awg_steps import Step, pieces, send
from rxdsp.instruments.visa import Connection
from rxdsp.link import Array


def play(link: Connection, model: str, codes: Array, rate_hz: float, settings: AwgSettings) -> float:
    """Gives the data rate that the AWG reads back."""
    divider = settings.divider or 1
    send(link, [":ABORt", _mode(model, settings)])
    if model == "M8194A":
        send(link, [f":FREQuency:RANGe {'LOW' if rate_hz < 104e9 else 'MED' if rate_hz < 114e9 else 'HIGH'}"])
    send(link, [f":FREQuency:RASTer {rate_hz * divider:.15g}", *_lanes(model, codes, settings), *settings.setup])
    if model != "M8194A":
        send(link, [":INITiate:CONTinuous ON"])
    if model == "M8195A":  # or it plays whatever sequence was left in it
        send(link, [":FUNCtion:MODE ARBitrary"])
    send(link, [":INITiate:IMMediate"])
    link.query("*OPC?")
    return link.number(":FREQuency:RASTer?") / divider


def _mode(model: str, settings: AwgSettings) -> str:
    """One message, since an M8195A's DAC mode, memories and divider are valid only together."""
    name, outputs = ("DUAL", (1, 4)) if sorted(settings.channels) == [1, 4] else ("FOUR", (1, 2, 3, 4))
    parts = [f":INSTrument:DACMode {name}"]
    if model == "M8195A":
        parts += [f":TRACe{number}:MMODe {'EXT' if settings.divider else 'INT'}" for number in outputs]
        parts += [f":INSTrument:MEMory:EXTended:RDIVider DIV{settings.divider or 1}"]
    return ";".join(parts)


def _lanes(model: str, codes: Array, settings: AwgSettings) -> Iterator[Step]:
    # All are defined before any is filled: in extended memory, deleting a segment may delete every channel's.
    for number in settings.channels:
        yield f":TRACe{number}:DELete{' 1' if model == 'M8194A' else ':ALL'}"
        yield f":TRACe{number}:DEFine 1,{codes.shape[1]}"
    for number, lane in zip(settings.channels, codes, strict=True):
        yield from pieces(f":TRACe{number}:DATA ", lane)
        if model == "M8195A":
            yield f":TRACe{number}:SELect 1"
        if settings.amplitude_v:
            yield f":VOLTage{number}:AMPLitude {settings.amplitude_v:g}"
        yield f":OUTPut{number} ON"
