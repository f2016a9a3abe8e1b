"""Removes the carrier's frequency offset. The megahertz that are left go with the carrier phase."""

from rxdsp.dsp.frontend.frequency import shift
from rxdsp.packet import Packet
from rxdsp.stages.common import ConfiguredStage, passed_on, quiet_field, received


class Frequency(ConfiguredStage):
    def warm_up(self) -> None:
        shift(quiet_field(), 0.1)

    def process(self, packet: Packet) -> Packet:
        return passed_on(packet, {}, {}, field=shift(received(packet), packet.meta["offset_hz"] / (2 * self.baud_hz)))
