"""Whether the dispersion that a capture shows is that of the configured link."""

import math

from rxdsp.config import Config
from rxdsp.config.optics import Link
from rxdsp.errors import CaptureError
from rxdsp.link import dispersion_ps_nm

MAX_ERROR = 0.08
MIN_SUSPECT_ERROR = 0.03
LONGEST_SPAN_KM = 400
BETA2_PS2_KM = (18.5, 29)  # the size that it has in G.652 and G.654 fibre
# The mean over a link of any known types, from the S band to the L band.
LEAST_PS_NM_KM, MOST_PS_NM_KM = 1.0, 27.0
UNDONE = (
    "If some dispersion was undone, give the amount as capture.dispersion_removed_ps_nm (after the link) or "
    "link.precompensation_ps_nm (before it)."
)


def expected_ps_nm(config: Config) -> float:
    """The dispersion that a capture should show."""
    link = config.link
    return link.precompensation_ps_nm + link.dispersion_ps_nm - (config.capture.dispersion_removed_ps_nm or 0)


def _shares(link: Link) -> list[float]:
    """The size of each span's dispersion, in ps/nm."""
    return [abs(span.length_km * span.expected_ps_nm_km) for span in link.spans]


def tolerance_ps_nm(link: Link, baud_hz: float) -> float:
    """How far the measured total may lie from the spans'.

    Datasheets are a percent or two off. More than that is another link, and would misplace every cell.
    """
    shares = _shares(link)
    allowed = min(MAX_ERROR * sum(shares), max(0.7 * max(shares), MIN_SUSPECT_ERROR * sum(shares)))
    return allowed + 10 * (100e9 / baud_hz) ** 2  # the first lock knows the dispersion to about this much


def is_undispersed(config: Config, shown_ps_nm: float) -> bool:
    """Whether a capture shows next to none of the spans' dispersion, and the config does not say why."""
    link, stated = config.link, abs(config.link.dispersion_ps_nm)
    if not link.spans or link.precompensation_ps_nm or config.capture.dispersion_removed_ps_nm is not None:
        return False
    if link.lacks_dispersion:  # nothing says how much was removed
        return False
    plausible = max(span.length_km for span in link.spans) < LONGEST_SPAN_KM
    slight = abs(shown_ps_nm) < min(0.1 * stated, 0.5 * max(_shares(link)))
    return plausible and slight and stated - abs(shown_ps_nm) > tolerance_ps_nm(link, config.signal.baud_hz)


def _holds_beta2(link: Link, measured_ps_nm: float) -> bool:
    """Whether the spans seem to state beta2 for D. At 1550 nm, D in ps/(nm km) is -0.78 times beta2 in ps^2/km."""
    values = [span.expected_ps_nm_km for span in link.spans]
    sized = all(BETA2_PS2_KM[0] < abs(value) < BETA2_PS2_KM[1] for value in values)
    return sized and (max(values) < 0 or 0.76 < abs(measured_ps_nm) / sum(_shares(link)) < 0.81)


def check_shown(config: Config, beta2: float) -> None:
    """Refuse a capture whose `beta2`, in ps^2, is that of another link. One that shows none is left to `orient`."""
    shown, expected = dispersion_ps_nm(beta2, config.signal.carrier_thz), expected_ps_nm(config)
    if not is_undispersed(config, shown):
        # The field's mirror image has the other sign, and which is which may not be known yet.
        total_ps_nm = config.link.dispersion_ps_nm + math.copysign(shown, expected) - expected
        if not may_be_other_fibre(config.link, total_ps_nm):
            check_total(config.link, total_ps_nm, config.signal.baud_hz)


def may_be_other_fibre(link: Link, measured_ps_nm: float) -> bool:
    """Whether spans of these lengths, and of some known types, could have that total. Only a profile can tell more."""
    is_plausible = LEAST_PS_NM_KM * link.length_km < measured_ps_nm < MOST_PS_NM_KM * link.length_km
    is_positive = all(span.expected_ps_nm_km > 0 for span in link.spans)
    return is_plausible and is_positive and (link.lacks_dispersion or not _holds_beta2(link, measured_ps_nm))


def adds_up(link: Link, measured_ps_nm: float, baud_hz: float) -> bool:
    """Whether the config gives each span's dispersion, and their sum is what was measured."""
    is_near = abs(measured_ps_nm - link.dispersion_ps_nm) <= tolerance_ps_nm(link, baud_hz)
    return is_near and not link.lacks_dispersion


def check_total(link: Link, measured_ps_nm: float, baud_hz: float) -> None:
    """Raises CaptureError, with the likeliest slip in the config, unless the spans add up to what was measured."""
    stated, shares = link.dispersion_ps_nm, _shares(link)
    if not link.spans or adds_up(link, measured_ps_nm, baud_hz):
        return
    if link.lacks_dispersion:
        raise CaptureError(
            f"The measured dispersion, {abs(measured_ps_nm):.0f} ps/nm, could not be shared out among the spans. It is "
            f"{abs(measured_ps_nm) / link.length_km:.1f} ps/(nm km), and usual fibres have 2 to 23. Check each "
            f"length_km, and that no span is missing. Or give each dispersion_ps_nm_km. {UNDONE}"
        )
    extra_km = (abs(measured_ps_nm) - abs(stated)) / (sum(shares) or math.inf) * link.length_km
    found = f"The measured dispersion is {abs(measured_ps_nm):.0f} ps/nm, but the spans add up to {stated:.0f}"
    if _holds_beta2(link, measured_ps_nm):
        raise CaptureError(
            f"{found}. dispersion_ps_nm_km seems to hold beta2, or to have its sign: standard fibre has D = +17 "
            "ps/(nm km) and beta2 = -21.7 ps^2/km. The configured lengths fit "
            f"dispersion_ps_nm_km = {abs(measured_ps_nm) / link.length_km:.2f}."
        )
    if min(span.length_km for span in link.spans) > LONGEST_SPAN_KM and extra_km < 0:
        cause = "A length_km may be in metres"
    else:
        cause = "A span may be missing from the config" if extra_km > 0 else "The config may have a span too many"
    raise CaptureError(
        f"{found}: the link has about {abs(extra_km):.0f} km {'more' if extra_km > 0 else 'less'} fibre. {cause}. "
        "Check each length_km and dispersion_ps_nm_km; if a span may be of another fibre, remove the latter to have "
        f"it measured. {UNDONE}"
    )
