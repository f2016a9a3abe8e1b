"""Keysight M8194A, M8195A, M8196A and M8199A: making the pattern, and uploading it."""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rxdsp.config import Config
from rxdsp.config.bench import Awg
from rxdsp.errors import ConfigError
from rxdsp.files import atomic_file
from rxdsp.formats.reference import load_reference
from rxdsp.formats.reference_files import reference_files
from rxdsp.instruments.visa import Connection, InstrumentError, SettingError, scpi_errors
from rxdsp.instruments.waveform import Fit, dac_codes, fit, limits_of
from rxdsp.link import Array
from rxdsp.modulation import qam_side, random_symbols

_PIECE_SAMPLES = 1 << 17

Step = tuple[str, bytes | None]


@dataclass(frozen=True)
class Pattern:
    """`is_new` says that the symbols were drawn, not read from the reference."""

    model: str
    symbols: Array
    fit: Fit
    codes: Array
    is_new: bool


def _drawn(config: Config, settings: Awg, count: int) -> Array:
    modulation, shape = config.signal.modulation, (len(settings.channels) // 2, count)
    rng = np.random.default_rng(settings.seed)
    if psk := re.fullmatch(r"(\d+)psk", modulation):
        return np.exp(2j * np.pi * rng.integers(int(psk[1]), size=shape) / int(psk[1])).astype(np.complex64)
    if qam_side(modulation) is None and modulation != "gaussian":
        raise ConfigError(f"rxdsp cannot draw {modulation} symbols. Save your own in the file signal.reference names.")
    return random_symbols(modulation, shape, rng, settings.shaping_nu)


def _existing(config: Config, settings: Awg) -> Array | None:
    signal, files = config.signal, reference_files(config.signal)
    if signal.reference_rate_gsps or signal.reference_repeats is False:
        raise ConfigError("The AWG loops symbols. Remove signal.reference_rate_gsps and signal.reference_repeats.")
    if not files:
        return None
    symbols = load_reference(files, signal.reference_variable)
    if symbols.shape != (len(settings.channels) // 2, settings.symbols or symbols.shape[1]):
        raise ConfigError(
            f"{files[0]} holds {len(symbols)} x {symbols.shape[1]:,} symbols, which is not what awg.channels and "
            "awg.symbols ask for. Earlier captures need that file, so name a new one in signal.reference."
        )
    return symbols


def make_pattern(config: Config, settings: Awg, model: str) -> Pattern:
    """From the reference if that file exists, and otherwise drawn."""
    given = _existing(config, settings)
    count = settings.symbols if given is None else given.shape[1]
    fitted = fit(config.signal, limits_of(model, settings), count, settings.sample_rate_gsps)
    symbols = _drawn(config, settings, fitted.symbols) if given is None else given
    return Pattern(model, symbols, fitted, dac_codes(symbols, config.signal, fitted, settings), given is None)


def save_array(path: Path, name: str, values: Array) -> None:
    if path.suffix.lower() not in (".npy", ".mat"):
        raise ConfigError(f"Cannot write {path}: name a .npy or .mat file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(path) as stream:
            if path.suffix.lower() == ".mat":
                from scipy.io import savemat

                savemat(stream, {name: values})
            else:
                np.save(stream, values)
    except OSError as error:
        raise ConfigError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None


def identify(link: Connection, settings: Awg) -> str:
    """The M8199A answers as the M8070B program that drives it."""
    identity = link.query("*IDN?")
    match = re.search(r"M819[4569]A", identity.replace("M8070B", "M8199A"))
    if match and settings.model not in (None, match[0]):
        raise SettingError(f"awg.model is {settings.model}, but awg.address answers as {identity!r}. Correct one.")
    if match is None and settings.model is None:
        raise SettingError(f"awg.address answers as {identity!r}, which is no known AWG. Check it, or set awg.model.")
    return match[0] if match else str(settings.model)


def _pieces(header: str, codes: Array) -> Iterator[Step]:
    for offset in range(0, len(codes), _PIECE_SAMPLES):
        yield f"{header}1,{offset},", codes[offset : offset + _PIECE_SAMPLES].tobytes()


def _module_steps(pattern: Pattern, settings: Awg) -> Iterator[Step]:
    rate_hz, is_m8195a = pattern.fit.rate_hz, pattern.model == "M8195A"
    yield ":ABORt", None
    yield f":INSTrument:DACMode {'DUAL' if sorted(settings.channels) == [1, 4] else 'FOUR'}", None
    if pattern.model == "M8194A":
        yield f":FREQuency:RANGe {'LOW' if rate_hz < 104e9 else 'MED' if rate_hz < 114e9 else 'HIGH'}", None
    if settings.divider:
        yield f":INSTrument:MEMory:EXTended:RDIVider DIV{settings.divider}", None
    yield f":FREQuency:RASTer {rate_hz * (settings.divider or 1):.15g}", None
    for number, codes in zip(settings.channels, pattern.codes, strict=True):
        if is_m8195a:
            yield f":TRACe{number}:MMODe {'EXT' if settings.divider else 'INT'}", None
        # On extended memory a segment belongs to all channels, so deleting it for one would undo the others.
        if not settings.divider or number == settings.channels[0]:
            yield f":TRACe{number}:DELete{' 1' if pattern.model == 'M8194A' else ':ALL'}", None
        yield f":TRACe{number}:DEFine 1,{len(codes)}", None
        yield from _pieces(f":TRACe{number}:DATA ", codes)
        if settings.amplitude_v:
            yield f":VOLTage{number}:AMPLitude {settings.amplitude_v:g}", None
        yield f":OUTPut{number} ON", None
    yield from ((command, None) for command in settings.setup)
    if pattern.model != "M8194A":
        yield ":INITiate:CONTinuous ON", None
    yield ":INITiate:IMMediate", None


def _outputs(settings: Awg) -> tuple[list[str], list[str]]:
    """The M8199A's identifier for each lane, and their modules."""
    outputs = list(settings.outputs) or [f"M2.DataOut{number}" for number in settings.channels]
    if len(set(outputs)) != len(settings.channels) or (
        settings.interleaved and len(outputs) > 2 and not settings.outputs
    ):
        raise ConfigError(
            "awg.outputs: name one output for each of awg.channels. An interleaved module has two, as in "
            '["M2.DataOut1", "M2.DataOut2", "M3.DataOut1", "M3.DataOut2"].'
        )
    return outputs, sorted({output.partition(".")[0] for output in outputs})


def _m8199a_steps(pattern: Pattern, settings: Awg) -> Iterator[Step]:
    outputs, modules = _outputs(settings)
    yield from ((f':ABORt "{module}"', None) for module in modules)
    yield f':FREQuency "{settings.clock}",{pattern.fit.rate_hz:.15g}', None
    for output, codes in zip(outputs, pattern.codes, strict=True):
        yield f':TRACe:DELete "{output}",1', None
        yield f':TRACe:DEFine "{output}",1,{len(codes)}', None
        yield from _pieces(f':TRACe:DATA "{output}",', codes)
        if settings.amplitude_v:
            yield f':VOLTage:AMPLitude "{output}",{settings.amplitude_v:g}', None
        yield f':OUTPut "{output}",1', None
    yield from ((command, None) for command in settings.setup)
    yield from ((f':INITiate:IMMediate "{module}"', None) for module in modules)


def _send(link: Connection, command: str, block: bytes | None = None) -> None:
    link.write(command, block)
    errors = scpi_errors(link, ":SYSTem:ERRor?")
    if errors and ":DELete" not in command:  # there may be nothing to delete
        raise SettingError(f"The AWG refused {command!r}: {'; '.join(errors)}. Correct [awg] and upload again.")


def _start_m8199a(link: Connection, settings: Awg) -> None:
    deadline_s = time.monotonic() + settings.timeout_s
    for module in _outputs(settings)[1]:
        while not link.number(f':STATus:INSTrument:RUN? "{module}.SampleMrk"'):
            if time.monotonic() > deadline_s:
                raise InstrumentError(f"{module} did not start in {settings.timeout_s:g} s. Raise awg.timeout_s")
            time.sleep(0.05)
    _send(link, f':OUTPut:GLOBal "{settings.clock.partition(".")[0]}.System",1')


def upload(link: Connection, pattern: Pattern, settings: Awg) -> None:
    """Checks the error queue after each command, and the clock at the end: another rate is another baud."""
    is_m8199a = pattern.model == "M8199A"
    steps = list((_m8199a_steps if is_m8199a else _module_steps)(pattern, settings))
    link.write("*CLS")
    for step in steps:
        _send(link, *step)
    if is_m8199a:
        _start_m8199a(link, settings)
    link.query("*OPC?")
    rate_hz = link.number(f':FREQuency? "{settings.clock}"' if is_m8199a else ":FREQuency:RASTer?")
    if abs(rate_hz / (settings.divider or 1) / pattern.fit.rate_hz - 1) > 1e-5:
        raise SettingError(
            f"The AWG's clock is at {rate_hz / 1e9:.6f} GSa/s, not the {pattern.fit.rate_hz / 1e9:.6f} asked for, "
            "so the symbol rate is wrong. Set awg.sample_rate_gsps to a rate that it can hold."
        )
