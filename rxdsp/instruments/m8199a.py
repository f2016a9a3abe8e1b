"""Keysight M8199A, through the M8070B program. The commands depend on the modules in the chassis and their software."""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass

from rxdsp.config.bench import AwgSettings
from rxdsp.errors import ConfigError
from rxdsp.instruments.awg_steps import Step, pieces, send
from rxdsp.instruments.visa import Connection, InstrumentError, SettingError, scpi_errors
from rxdsp.link import Array

_POLL_S = 0.05
# What Keysight's IQTools allows a start.
_START_TRIES, _START_S = 4, 50.0


@dataclass(frozen=True)
class _System:
    """The first of `modules` is the primary one, which starts the others."""

    outputs: list[str]
    modules: list[str]
    clock: str
    has_clock_module: bool
    software: tuple[int, ...]

    @property
    def rate_header(self) -> str:
        return ":FREQuency" if self.has_clock_module else ":FREQuency:RASTer"


def play(link: Connection, codes: Array, rate_hz: float, settings: AwgSettings) -> float:
    """Gives the rate that the AWG reads back."""
    system = _survey(link, settings)
    send(link, [*_clocking(system, rate_hz), *_lanes(system, codes, settings), *settings.setup])
    _start(link, system)
    if system.software >= (1, 2, 52):  # earlier software cannot be asked
        _wait_until_running(link, system.modules[0], max(settings.timeout_s, _START_S))
    send(link, [':OUTPut:GLOBal "M1.System",1'])
    link.query("*OPC?")
    return link.number(f'{system.rate_header}? "{system.clock}"')


def _outputs(settings: AwgSettings) -> list[str]:
    outputs = list(settings.outputs) or [f"M2.DataOut{number}" for number in settings.channels]
    if len(set(outputs)) != len(settings.channels) or (
        settings.interleaved and len(outputs) > 2 and not settings.outputs
    ):
        raise ConfigError(
            "awg.outputs: name one output for each of awg.channels. An interleaved module has two, as in "
            '["M2.DataOut1", "M2.DataOut2", "M3.DataOut1", "M3.DataOut2"].'
        )
    return outputs


def _survey(link: Connection, settings: AwgSettings) -> _System:
    """Only asks, so that a wrong config leaves the AWG playing."""
    outputs, known = _outputs(settings), link.query(":SYSTem:INFormation:IDENtifier?")
    clocked = (settings.clock or "").partition(".")[0]
    modules = sorted({output.partition(".")[0] for output in outputs}, key=lambda module: (module != clocked, module))
    if missing := [module for module in modules if f"{module}." not in known]:
        raise SettingError(f"The M8070B program has no module {missing[0]}. Choose awg.outputs among {known:.400}.")
    software, *_ = (_software(link, module) for module in modules)
    for module in modules:
        _check_interleaving(link, module, settings.interleaved)
    has_clock_module = "M1.RefClkOut" in known
    owner = "M1" if has_clock_module else modules[0]
    clock = settings.clock or f"{owner}.{'ClkGen' if f'{owner}.ClkGen' in known else 'ClkIn'}"
    if settings.clock and clock not in known:
        raise SettingError(f"The M8070B program has no {clock}. Leave awg.clock out, and it is found.")
    return _System(outputs, modules, clock, has_clock_module, software)


def _software(link: Connection, module: str) -> tuple[int, ...]:
    """The module's software version. The same program drives the M8199B, whose limits and commands differ."""
    details = link.query(f':SYST:INF:DET:JSON? "{module}"')
    # Not parsed as JSON, since SCPI may quote the whole of it and double the quotes inside.
    product = re.search(r'ProductNumber["\s:]+(\w+)', details)
    version = re.search(r'SoftwareVersion["\s:]+(\d+)\.(\d+)\.(\d+)', details)
    if product and product[1] != "M8199A":
        raise SettingError(f"Module {module} is an {product[1]}, and rxdsp drives only the M8199A. Check awg.outputs.")
    if not (product and version):
        raise SettingError(f"Module {module} states no product and version: {details[:80]!r}. Check awg.outputs.")
    return tuple(map(int, version.groups()))


def _check_interleaving(link: Connection, module: str, configured: bool) -> None:
    """The mode sets the range of rates and what each output is, and the waveform was made for the configured one."""
    is_interleaved = bool(link.number(f':SYST:INST:ILVMode? "{module}.System"'))
    if is_interleaved != configured:
        raise SettingError(
            f"Module {module} is {'' if is_interleaved else 'not '}in interleaved mode. Set awg.interleaved = "
            f"{str(is_interleaved).lower()}, or change the module's mode in the M8070B program."
        )


def _stopping(system: _System) -> Iterator[Step]:
    return (f':ABORt "{module}"' for module in system.modules)


def _clocking(system: _System, rate_hz: float) -> Iterator[Step]:
    yield from _stopping(system)
    yield f'{system.rate_header} "{system.clock}",{rate_hz:.15g}'
    if system.has_clock_module:
        yield ':OUTPut:STATe "M1.RefClkOut16G",1'
    if system.software[:2] == (1, 1) or (system.software >= (1, 3) and not system.has_clock_module):
        yield from (f':SYST:COUP:FOLL "{module}.System",1' for module in system.modules[1:])


def _lanes(system: _System, codes: Array, settings: AwgSettings) -> Iterator[Step]:
    for output, lane in zip(system.outputs, codes, strict=True):
        yield f':TRACe:DELete "{output}",1'
        yield f':TRACe:DEFine "{output}",1,{len(lane)}'
        yield from pieces(f':TRACe:DATA "{output}",', lane)
        if settings.amplitude_v:
            yield f':VOLTage:AMPLitude "{output}",{settings.amplitude_v:g}'
        yield f':OUTPut "{output}",1'


def _starting(system: _System) -> Iterator[str]:
    primary, *others = system.modules
    if system.software < (1, 1):
        yield from (f':INITiate:IMMediate "{module}"' for module in others)
    elif system.software < (1, 2, 61) and others:
        yield from (f':INITiate:IMMediate:ARM "{module}"' for module in system.modules)
    yield f':INITiate:IMMediate "{primary}"'


def _start_errors(link: Connection, system: _System) -> str:
    """Try to start the modules once. Gives the first command's errors, or nothing if none has any."""
    for command in _starting(system):
        link.write(command)
        if errors := scpi_errors(link, ":SYSTem:ERRor?"):
            return f"{command!r}: {'; '.join(errors)}"
    return ""


def _start(link: Connection, system: _System) -> None:
    """A sound system may fail to start, as when a secondary module stays behind. All are then stopped and restarted."""
    for _ in range(_START_TRIES):
        if not (errors := _start_errors(link, system)):
            return
        send(link, _stopping(system))
        if "MCLK PLL" in errors:
            raise SettingError(f"The AWG does not lock to its sample clock ({errors}). Check that cable and its level.")
    raise SettingError(f"The AWG did not start in {_START_TRIES} tries ({errors}). Check its clock and sync cables.")


def _wait_until_running(link: Connection, module: str, timeout_s: float) -> None:
    deadline_s = time.monotonic() + timeout_s
    while not link.number(f':STATus:INSTrument:RUN? "{module}.SampleMrk"'):
        if time.monotonic() > deadline_s:
            raise InstrumentError(
                f"{module} did not start in {timeout_s:g} s. Look at its clock and sync cables, or raise awg.timeout_s"
            )
        time.sleep(_POLL_S)
