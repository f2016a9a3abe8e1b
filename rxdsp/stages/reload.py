"""Puts the dispersion back, which gives the perturbation as it left the fibre: the paper's A1[L].

A repeating pattern is first folded onto one period, so that everything from here on costs the same for a capture
of any length. Other traffic passes as it is: reloading both it and every column of G would change no inner product.
"""

from functools import lru_cache

from scipy import fft

from rxdsp.config import Config
from rxdsp.packet import Packet
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.sums.folded import fold_perturbation
from rxdsp.stages.common import OWN_REFERENCE, ConfiguredStage, launch_of, passed_on, received


class Reload(ConfiguredStage):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._folds = lru_cache(1)(lambda reference: Setup(config, reference).folds)

    def process(self, packet: Packet) -> Packet:
        if not self.config.link.spans:
            return passed_on(packet, {}, {}, field=None, **dict.fromkeys(OWN_REFERENCE))
        if "sent" in packet.arrays or not self._folds(reference := self.reference(packet)):
            return packet
        meta = packet.meta
        total, counts = fold_perturbation(received(packet), meta["start"], reference.waveform(launch_of(meta)))
        spectrum = fft.fft(total, overwrite_x=True)
        spectrum *= reference.fibre(meta["beta2_ps2"], self.beta3)
        return passed_on(packet, {}, {}, field=None, perturbation=spectrum, counts=counts)
