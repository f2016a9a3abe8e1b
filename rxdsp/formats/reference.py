"""The sent pattern, from any kind of file that a capture can be."""

from pathlib import Path

import numpy as np

from rxdsp.errors import CaptureError, ConfigError
from rxdsp.formats.readers import open_waveforms
from rxdsp.formats.waveforms import Wanted
from rxdsp.link import Array


def load_reference(path: Path, variable: str | None = None) -> Array:
    """complex64, one row a polarisation. Real lanes are XI, XQ, YI, YQ. `variable` may list names, with commas."""
    path = Path(path)
    if not path.is_file():
        raise ConfigError(f'signal.reference: there is no file {path}. Name the sent symbols, or "decisions".')
    names = tuple(name.strip() for name in variable.split(",")) if variable else ()
    try:
        opened = open_waveforms(path, Wanted(names, reference=True))
        lanes = [channel.volts() for segment in range(min(opened.segments, 5)) for channel in opened.read(segment)]
    except CaptureError as error:
        raise ConfigError(f"signal.reference: {error}") from None
    if len(lanes) not in (2, 4) or len({len(lane) for lane in lanes}) > 1:
        raise ConfigError(
            f"signal.reference: {path} holds {', '.join(opened.names)}, real lanes of {[len(x) for x in lanes]} "
            "values. Save one or two complex rows of equal length, or choose with signal.reference_variable."
        )
    symbols = np.array(lanes[0::2]) + 1j * np.array(lanes[1::2])
    if not np.isfinite(symbols).all() or (symbols == symbols[:, :1]).all(axis=1).any():
        raise ConfigError(f"signal.reference: {path} holds NaN, infinity or a constant row. Save the symbols again.")
    return np.asarray(symbols, np.complex64)
