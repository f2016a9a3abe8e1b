"""The one type that files, instruments, the simulator and outside producers all deliver."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True)
class Capture:
    """One simultaneous shot of the scope's channels.

    `samples` is real, of shape (channels, points), in scope channel order. Integer codes are kept as they
    are, since the receiver removes each channel's gain and offset anyway: volts = code * gain_v + offset_v.
    """

    samples: NDArray[Any]
    sample_rate_hz: float | None
    source: str
    time_unix_s: float | None = None
    gain_v: tuple[float, ...] | None = None
    offset_v: tuple[float, ...] | None = None
    settings: dict[str, Any] = field(default_factory=dict)
