"""Keysight M8194A, M8195A, M8196A and M8199A: making the pattern, and uploading it."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rxdsp.config import Config
from rxdsp.config.bench import AwgSettings
from rxdsp.errors import ConfigError
from rxdsp.files import atomic_file
from rxdsp.formats.reference import load_reference
from rxdsp.formats.reference_files import reference_files
from rxdsp.instruments import m819x, m8199a
from rxdsp.instruments.visa import Connection, SettingError
from rxdsp.instruments.waveform import PatternFit, dac_codes, fit, limits_of
from rxdsp.link import Array
from rxdsp.modulation import qam_side, random_symbols


@dataclass(frozen=True)
class Pattern:
    """`is_new` says that the symbols were drawn, not read from the reference."""

    model: str
    symbols: Array
    fit: PatternFit
    codes: Array
    is_new: bool


def _drawn(config: Config, settings: AwgSettings, count: int) -> Array:
    modulation, shape = config.signal.modulation, (len(settings.channels) // 2, count)
    rng = np.random.default_rng(settings.seed)
    if psk := re.fullmatch(r"(\d+)psk", modulation):
        return np.exp(2j * np.pi * rng.integers(int(psk[1]), size=shape) / int(psk[1])).astype(np.complex64)
    if qam_side(modulation) is None and modulation != "gaussian":
        raise ConfigError(f"rxdsp cannot draw {modulation} symbols. Save your own in the file signal.reference names.")
    return random_symbols(modulation, shape, rng, settings.shaping_nu)


def _existing(config: Config, settings: AwgSettings) -> Array | None:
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


def make_pattern(config: Config, settings: AwgSettings, model: str) -> Pattern:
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


def identify(link: Connection, settings: AwgSettings) -> str:
    """The M8199A answers as the M8070B program that drives it."""
    identity = link.query("*IDN?")
    match = re.search(r"M819[4569]A", identity.replace("M8070B", "M8199A"))
    if match and settings.model not in (None, match[0]):
        raise SettingError(f"awg.model is {settings.model}, but awg.address answers as {identity!r}. Correct one.")
    if match is None and settings.model is None:
        raise SettingError(f"awg.address answers as {identity!r}, which is no known AWG. Check it, or set awg.model.")
    return match[0] if match else str(settings.model)


def upload(link: Connection, pattern: Pattern, settings: AwgSettings) -> None:
    """Checks the error queue after each command, and the clock at the end: another rate is another baud."""
    link.write("*CLS")
    if pattern.model == "M8199A":
        rate_hz = m8199a.play(link, pattern.codes, pattern.fit.rate_hz, settings)
    else:
        rate_hz = m819x.play(link, pattern.model, pattern.codes, pattern.fit.rate_hz, settings)
    if abs(rate_hz / pattern.fit.rate_hz - 1) > 1e-5:
        raise SettingError(
            f"The AWG's clock is at {rate_hz / 1e9:.6f} GSa/s, not the {pattern.fit.rate_hz / 1e9:.6f} asked for, "
            "so the symbol rate is wrong. Set awg.sample_rate_gsps to a rate that it can hold."
        )
