"""A profile on its way from the average to the hub. Unlike JSON, a packet keeps NaN, infinity and each dtype."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from rxdsp.packet import Packet
from rxdsp.profile import Profile

PICTURE = "profile.png"


@dataclass(frozen=True)
class DrawnProfile:
    """`png` is None if no new picture is due."""

    profile: Profile
    png: bytes | None

    def to_packet(self) -> Packet:
        values = {field.name: getattr(self.profile, field.name) for field in fields(self.profile)}
        curves = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        picture = {PICTURE: np.frombuffer(self.png, np.uint8)} if self.png else {}
        return Packet({name: value for name, value in values.items() if name not in curves}, curves | picture)

    @classmethod
    def from_packet(cls, packet: Packet) -> Self:
        values: dict[str, Any] = packet.meta | packet.arrays
        picture = values.pop(PICTURE, None)
        return cls(Profile(**values), None if picture is None else picture.tobytes())
