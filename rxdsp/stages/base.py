"""What every stage is: a typed step, and the one place where that meets the wire form."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from rxdsp.config import Config
from rxdsp.packet import Packet, from_packet, to_packet

Taken = TypeVar("Taken")
Given = TypeVar("Given")


class TypedStage(ABC, Generic[Taken, Given]):
    """A stage names the hand-over that it `takes`, and writes `apply`."""

    takes: type[Taken]

    def __init__(self, config: Config) -> None:
        self.config, self.signal, self.baud_hz = config, config.signal, config.signal.baud_hz
        self.beta3_ps3 = config.link.beta3_ps3(config.signal.carrier_thz)

    def warm_up(self) -> None:
        """Nothing to compile."""

    @abstractmethod
    def apply(self, capture: Taken) -> Given:
        """Raises CaptureError to reject the capture."""

    def process(self, packet: Packet) -> Packet:
        return self.packed(self.apply(from_packet(self.takes, packet)))

    def packed(self, capture: Given) -> Packet:
        return to_packet(capture)
