"""Turns one capture into its weighted share of the normal equations. `Averager` adds the shares up."""

from dataclasses import asdict
from functools import cached_property

import numpy as np

from rxdsp.dsp.recovery.iq_faults import IqFaults
from rxdsp.dsp.reference.traffic import by_envelope, by_spectrum, has_bright_header
from rxdsp.errors import CaptureError, ConfigError
from rxdsp.monitor.capture_sums import SUM
from rxdsp.packet import Packet
from rxdsp.ppe.inverse.blockwise import Traffic, TrafficBlocks, accumulate
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.sums.base import Sums, Totals
from rxdsp.ppe.sums.blocks import BlockSums
from rxdsp.ppe.sums.carrier import Carrier
from rxdsp.ppe.sums.equations import NormalEquations
from rxdsp.ppe.sums.folded import FoldedSums
from rxdsp.ppe.sums.kinds import named_arrays
from rxdsp.stages.common import OWN_REFERENCE, ConfiguredStage, launch_of, passed_on, received

MIN_IMAGE_SHARE = 1e-3
BRIGHT_HEADER = (
    "The frame's header is brighter than its traffic, and comes too often to be left out, so powers may be some "
    "tenths of a dB off. Send longer frames, or a header at the traffic's power."
)


class Ppe(ConfiguredStage):
    @cached_property
    def setup(self) -> Setup:
        return Setup(self.config, None)

    def process(self, packet: Packet) -> Packet:
        if not self.config.link.spans:
            return packet
        meta, weight, doubts = packet.meta, 1 / packet.meta["noise"], dict[str, str]()
        try:
            self.setup.layout(meta["band"])
        except ConfigError as error:
            raise CaptureError(f"At this capture's sample rate, {error}") from None
        in_blocks, carrier = "field" in packet.arrays, Carrier(meta["window"], meta["walk"])
        refined, hidden_share = in_blocks and self.config.ppe.refine, meta.get("hidden_share", 0.0)
        totals = Totals.of_capture(
            meta["quality"]["symbols"], meta["noise"], meta["beta2_ps2"], carrier, refined, hidden_share
        )
        if in_blocks:
            equations, doubts = self._block_equations(packet, weight)
            sums: Sums = BlockSums(totals, equations)
        else:
            sums = FoldedSums(
                totals, *(packet.arrays[name] * np.float32(weight) for name in ("perturbation", "counts"))
            )
        dropped = dict.fromkeys(("field", "perturbation", "counts", *OWN_REFERENCE))
        return passed_on(packet, {"sums": asdict(totals)}, {"doubts": doubts}, **dropped, **named_arrays(sums, SUM))

    def _block_equations(self, packet: Packet, weight: float) -> tuple[NormalEquations, dict[str, str]]:
        meta, waveform = packet.meta, self.reference(packet).waveform(launch_of(packet.meta))
        field, faults = received(packet), IqFaults(**meta["quality"]["transmitter"])
        plain = (
            packet.arrays["traffic"]
            if self.signal.blind
            else by_spectrum(waveform)[::2] & by_envelope(waveform[:, ::2])
        )
        # The mirror image goes through the fibre too. A folded sum is fitted for it later, over all captures.
        if faults.image_share(self.baud_hz) > MIN_IMAGE_SHARE and self.config.ppe.method == "augmented":
            launched = faults.launched(waveform, self.baud_hz)
            # The field has unit gain along the waveform, and all that was launched must have unit power.
            along, size = np.mean(launched * waveform.conj()).real, np.sqrt(np.mean(abs(launched) ** 2))
            field, waveform = field * np.float32(along / size), launched / np.float32(size)
        carrier = Carrier(meta["window"], meta["walk"])
        traffic = Traffic(field, waveform, meta["start"], carrier, plain, self.signal.blind)
        layout = self.setup.measured_layout(meta["band"], meta["beta2_ps2"])
        spectrum = self.setup.spectrum(meta["band"])
        equations = accumulate(traffic, layout, spectrum, self.config.ppe).weighted(weight)
        biased = has_bright_header(waveform[:, ::2]) and TrafficBlocks(traffic, layout, spectrum).touch_preambles
        return equations, {"header": BRIGHT_HEADER} if biased else {}
