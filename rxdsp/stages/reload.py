"""Puts the dispersion back, which gives the perturbation as it left the fibre: the paper's A1[L].

A repeating pattern is first folded onto one period, so that everything from here on costs the same for a capture
of any length. Other traffic passes as it is: reloading both it and every column of G would change no inner product.
"""

from functools import cached_property

from scipy import fft

from rxdsp.packet import Packet
from rxdsp.ppe.folded import fold_perturbation
from rxdsp.stages.common import ConfiguredStage, launch_of, passed_on, pattern_of, received
from rxdsp.stages.setup import Setup


class Reload(ConfiguredStage):
    @cached_property
    def folds(self) -> bool:
        return not self.signal.blind and Setup(self.config, pattern_of(self.signal)).folds

    def process(self, packet: Packet) -> Packet:
        if not self.config.link.spans:
            return passed_on(packet, {}, {}, field=None, decisions=None)
        if not self.folds:
            return packet
        reference, meta = self.reference(packet), packet.meta
        total, counts = fold_perturbation(received(packet), meta["start"], reference.waveform(launch_of(meta)))
        spectrum = fft.fft(total, overwrite_x=True)
        spectrum *= reference.fibre(meta["beta2_ps2"], self.beta3)
        return passed_on(packet, {}, {}, field=None, perturbation=spectrum, counts=counts)
