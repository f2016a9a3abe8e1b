"""Removes the dispersion that was measured, once it is known to be that of the configured link."""

import math

from rxdsp.dsp.frontend.dispersion import compensate, guard_samples
from rxdsp.errors import CaptureError
from rxdsp.link import dispersion_ps_nm
from rxdsp.packet import Packet
from rxdsp.receiver.link_check import check_total, expected_ps_nm, is_undispersed
from rxdsp.stages.common import ConfiguredStage, passed_on, received


class Dispersion(ConfiguredStage):
    def process(self, packet: Packet) -> Packet:
        field, beta2 = received(packet), packet.meta["beta2_ps2"]
        shown, expected = dispersion_ps_nm(beta2, self.signal.carrier_thz), expected_ps_nm(self.config)
        if not is_undispersed(self.config, shown):
            # The field's mirror image has the other sign, and which is which may not be known yet.
            check_total(
                self.config.link,
                self.config.link.dispersion_ps_nm + math.copysign(shown, expected) - expected,
                self.baud_hz,
            )
        if field.shape[1] < 8 * guard_samples(beta2, self.baud_hz):
            raise CaptureError("The capture is too short for this much dispersion. Record a longer one.")
        field, first = compensate(field, self.baud_hz, beta2, self.beta3, packet.meta["offset_hz"])
        return passed_on(packet, {"anchor": packet.meta["anchor"] - first}, {}, field=field)
