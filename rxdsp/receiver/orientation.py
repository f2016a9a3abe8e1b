"""Where the fibre lies on the axis of accumulated dispersion, when the capture's own dispersion does not show it.

With none left, the linear field cannot tell itself from its mirror image, nor dispersion that a receiver removed from
dispersion that the transmitter undid beforehand. The nonlinear light can.
"""

from dataclasses import dataclass, replace

from rxdsp.config import Config
from rxdsp.dsp.recovery.quality import middle_stretch
from rxdsp.errors import CaptureError
from rxdsp.link import Array, beta2_ps2, dispersion_ps_nm
from rxdsp.ppe.model.propagation.probe import SYMBOLS, kerr_sigmas
from rxdsp.receiver.handovers import AlignedCapture
from rxdsp.receiver.link_check import expected_ps_nm, is_undispersed, tolerance_ps_nm

TO_MIRROR, TO_PLACE = 3.0, 6.0  # in standard deviations


@dataclass(frozen=True)
class Orientation:
    """`beta2` is accumulated at the link's end. `mirrored` says that the field and its reference are conjugated.

    If all dispersion `was_undone` before the capture was saved, an equaliser and a carrier recovery may have run too.
    """

    beta2: float
    mirrored: bool = False
    doubt: str | None = None
    was_undone: bool = False


def oriented(config: Config, capture: AlignedCapture, waveform: Array) -> tuple[AlignedCapture, Orientation]:
    """The capture with the link's own dispersion, conjugated if it was the mirror image; and how that was found.

    Its carrier must have been removed. `waveform` (polarisations, points) is one period of what was sent.
    """
    place = orient(config, capture.beta2_ps2, *middle_stretch(capture.field, waveform, capture.start, SYMBOLS)[:2])
    return replace(capture.mirrored() if place.mirrored else capture, beta2_ps2=place.beta2), place


def orient(config: Config, beta2: float, field: Array, sent: Array) -> Orientation:
    """From `beta2` in ps^2 as the capture showed it, and a stretch (polarisations, samples) of it and of `sent`."""
    link, signal, unit = config.link, config.signal, beta2_ps2(1.0, config.signal.carrier_thz)
    removed, first = unit * (config.capture.dispersion_removed_ps_nm or 0), unit * link.precompensation_ps_nm
    if is_undispersed(config, dispersion_ps_nm(beta2, signal.carrier_thz)):
        return _unstated(config, beta2, field, sent)
    if not link.spans or abs(expected_ps_nm(config)) > tolerance_ps_nm(link, signal.baud_hz):
        return Orientation(beta2 + removed)
    last = first + unit * link.dispersion_ps_nm
    plain, mirror = (s * kerr_sigmas(field, sent, signal.baud_hz, s * first, s * last) for s in (1, -1))
    is_mirrored = mirror > max(plain, TO_MIRROR)
    return Orientation(removed + (-beta2 if is_mirrored else beta2), is_mirrored, was_undone=bool(removed))


def _unstated(config: Config, beta2: float, field: Array, sent: Array) -> Orientation:
    """For a capture with no dispersion and no word of why: the side on which its Kerr term shows tells the cause."""
    signal, stated = config.signal, config.link.dispersion_ps_nm
    total = beta2_ps2(stated, signal.carrier_thz)
    after, before = (kerr_sigmas(field, sent, signal.baud_hz, 0, end) for end in (total, -total))
    left_ps_nm = abs(dispersion_ps_nm(beta2, signal.carrier_thz))
    shown = f"The capture shows {left_ps_nm:.0f} ps/nm, and the spans add up to {stated:.0f}"
    removed, ahead = f"capture.dispersion_removed_ps_nm = {stated:.0f}", f"link.precompensation_ps_nm = {-stated:.0f}"
    if max(abs(after), abs(before)) < TO_PLACE:
        raise CaptureError(
            f"{shown}. If its dispersion was removed before it was saved, set {removed}. If the transmitter "
            f"pre-compensated, set {ahead}. If it was taken back to back, remove the spans."
        )
    if max(before, -after) > max(after, -before):
        raise CaptureError(f"{shown}. Its nonlinear light says that the transmitter pre-compensated. Set {ahead}.")
    doubt = (
        f"The capture's dispersion had been removed, so distances rest on the spans' {stated:.0f} ps/nm. Give the "
        "amount that was removed as capture.dispersion_removed_ps_nm."
    )
    return Orientation(total + (beta2 if after > -before else -beta2), after < -before, doubt, was_undone=True)
