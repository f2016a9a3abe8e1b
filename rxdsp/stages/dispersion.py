"""Removes the dispersion that was measured, once it is known to be that of the configured link."""

from rxdsp.config.optics import Link
from rxdsp.dsp.dispersion import compensate, guard_samples
from rxdsp.errors import CaptureError
from rxdsp.link import dispersion_ps_nm
from rxdsp.packet import Packet
from rxdsp.stages.common import ConfiguredStage, passed_on, received

MAX_ERROR = 0.08
MIN_SUSPECT_ERROR = 0.03


class Dispersion(ConfiguredStage):
    def process(self, packet: Packet) -> Packet:
        field, beta2 = received(packet), packet.meta["beta2_ps2"]
        check_total(self.config.link, dispersion_ps_nm(beta2, self.signal.carrier_thz), self.baud_hz)
        if field.shape[1] < 8 * guard_samples(beta2, self.baud_hz):
            raise CaptureError("The capture is too short for this much dispersion. Record a longer one.")
        field, first = compensate(field, self.baud_hz, beta2, self.beta3, packet.meta["offset_hz"])
        return passed_on(packet, {"anchor": packet.meta["anchor"] - first}, {}, field=field)


def check_total(link: Link, measured_ps_nm: float, baud_hz: float) -> None:
    """Datasheets are a percent or two off. More than that is another link, and would misplace every cell."""
    if not link.spans:
        return
    stated, lengths = link.dispersion_ps_nm, [span.length_km for span in link.spans]
    shares = [abs(span.length_km * span.dispersion_ps_nm_km) for span in link.spans]
    allowed = min(MAX_ERROR * sum(shares), max(0.7 * max(shares), MIN_SUSPECT_ERROR * sum(shares)))
    # The first lock knows the dispersion to about this much.
    if abs(measured_ps_nm - stated) <= allowed + 10 * (100e9 / baud_hz) ** 2:
        return
    extra_km = (abs(measured_ps_nm) - abs(stated)) / sum(shares) * sum(lengths)
    if sum(shares) > 300 * abs(measured_ps_nm) and min(lengths) > 100:
        cause = "A length_km may be in metres"
    else:
        cause = "A span may be missing from the config" if extra_km > 0 else "The config may have a span too many"
    raise CaptureError(
        f"The measured dispersion is {measured_ps_nm:.0f} ps/nm, but the spans add up to {stated:.0f}: the link has "
        f"about {abs(extra_km):.0f} km {'more' if extra_km > 0 else 'less'} fibre. {cause}. "
        "Check link.spans: each length_km (in km, not metres) and dispersion_ps_nm_km."
    )
