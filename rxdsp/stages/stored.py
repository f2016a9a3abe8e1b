"""The averager's state, and how it is laid out in a packet for checkpoints and baselines."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from rxdsp import __version__
from rxdsp.config.optics import Signal
from rxdsp.dsp.reference import Launch, Reference
from rxdsp.errors import ConfigError
from rxdsp.link import Array
from rxdsp.packet import Packet
from rxdsp.ppe.tally import Average, Tally

STATE_VERSION = 1
SUM = "sum_"


@dataclass(frozen=True)
class Frame:
    """What the first capture fixed for the whole run. `beta2` follows the average, in steps."""

    conjugate: tuple[bool, ...]
    delay_symbols: float
    band: float
    beta2: float

    @property
    def launch(self) -> Launch:
        return Launch(self.conjugate, self.delay_symbols)


@dataclass(frozen=True)
class State:
    """Never changed in place, so it is its own snapshot.

    `reference` is what alarms compare with: the baseline, or else the link before its first change. `screens` holds
    the last coarse profiles, each above its covariance, and `scatters` how much they differed.
    `blended` says that the average spans a change.
    """

    frame: Frame | None = None
    average: Average = field(default_factory=Average)
    reference: Tally | None = None
    is_baseline: bool = False
    screens: tuple[Array, ...] = ()
    scatters: list[float] = field(default_factory=list)
    places: list[dict[str, Any]] = field(default_factory=list)
    blended: bool = False
    used: int = 0
    receiver: dict[str, Any] = field(default_factory=dict)
    time_unix_s: float | None = None


PLAIN_FIELDS = ("is_baseline", "scatters", "places", "blended", "used", "receiver", "time_unix_s")


def tally_in(numbers: dict[str, float], arrays: dict[str, Array], prefix: str) -> Tally:
    return Tally(
        numbers, {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    )


def pack(state: State, identity: dict[str, Any], pattern: Reference | None) -> Packet:
    """`identity` names the link and the signal, so that a state is never continued with another's captures."""
    named = {"older": state.average.older, "reference": state.reference}
    named |= {f"recent{k}": tally for k, tally in enumerate(state.average.recent)}
    tallies = {name: tally for name, tally in named.items() if tally is not None}
    arrays = {f"{name}_{key}": array for name, tally in tallies.items() for key, array in tally.arrays.items()}
    arrays |= {} if pattern is None else {"pattern": pattern.symbols}
    arrays |= {} if pattern is None or pattern.samples is None else {"waveform": pattern.samples}
    arrays |= {"screens": np.array(state.screens)} if state.screens else {}
    meta = {name: getattr(state, name) for name in PLAIN_FIELDS} | {
        "state_version": STATE_VERSION,
        "identity": identity,
        "frame": state.frame and asdict(state.frame) | {"conjugate": list(state.frame.conjugate)},
        "count": state.average.count,
        "tallies": {name: tally.numbers for name, tally in tallies.items()},
    }
    return Packet(meta, arrays)


def reference_in(packet: Packet, signal: Signal) -> Reference | None:
    if "pattern" not in packet.arrays:
        return None
    return Reference(packet.arrays["pattern"], signal.baud_hz, signal.roll_off, samples=packet.arrays.get("waveform"))


def unpack(packet: Packet) -> State:
    meta = packet.meta
    if meta.get("state_version") != STATE_VERSION:
        raise ConfigError(
            f"The stored statistics have version {meta.get('state_version')}, and rxdsp {__version__} reads "
            f"{STATE_VERSION}. Upgrade rxdsp."
        )
    tallies = {name: tally_in(numbers, packet.arrays, f"{name}_") for name, numbers in meta["tallies"].items()}
    recent = tuple(tallies[f"recent{k}"] for k in range(sum(name.startswith("recent") for name in tallies)))
    return State(
        frame=meta["frame"] and Frame(**meta["frame"] | {"conjugate": tuple(meta["frame"]["conjugate"])}),
        average=Average(tallies.get("older"), recent, meta["count"]),
        reference=tallies.get("reference"),
        screens=tuple(packet.arrays.get("screens", ())),
        **{name: meta[name] for name in PLAIN_FIELDS},
    )
