"""Faults in words for an operator."""

from rxdsp.incidents.fault import Fault
from rxdsp.incidents.route import RouteMap

ENDS = {"measurement": "Cleared", "baseline": "Closed by a new baseline", "overwrite": "Closed by a new run"}


def _size(size_db: float | None, sigma_db: float | None) -> str:
    return f"{abs(size_db or 0):.2f} ± {max(sigma_db or 0, 0.01):.2f} dB"


def has_grown(before_db: float, size_sigma_db: float | None) -> bool:
    """Whether a fault adds to a loss that was there already."""
    return before_db > 3 * (size_sigma_db or 0)


def place_of(fault: Fault, route: RouteMap) -> str | None:
    if fault.span is None:
        return None
    if fault.z_km is None:
        return f"along {route.span(fault.span)}"
    return route.start_of(fault.span, fault.z_km) if fault.kind == "amplifier" else route.place(fault.z_km)


def text_of(fault: Fault, route: RouteMap) -> str:
    """All that an operator needs to understand it, as OpenConfig asks of an alarm's text."""
    finding = fault.cause.partition(". ")[0].rstrip(".")  # Its remedies are for a bench that is being set up.
    if fault.kind == "signal-lost":
        return f"The signal is lost: the fibre may be cut, or the transmitter off. {finding}."
    if fault.kind == "signal-degraded":
        return f"Light arrives, but the link cannot be measured with it, so it is not being watched. {finding}."
    if fault.kind == "source-down":
        return f"The source of captures is down, so the link is not being watched. {fault.cause}"
    assert fault.span is not None and fault.size_db is not None
    size, place, span = _size(fault.size_db, fault.size_sigma_db), place_of(fault, route), route.span(fault.span)
    if fault.kind == "span-loss":
        return f"{size} more loss, spread {place}." + " It may instead be a lumped loss." * fault.is_close
    if fault.kind == "amplifier":
        moved = (
            "rose by {}." if fault.size_db > 0 else "fell by {}. A loss just after the amplifier would look the same."
        )
        return f"The launch power into {span}, {place}, {moved.format(size)}"
    what = f"A new loss of {size}"
    if has_grown(fault.before_db, fault.size_sigma_db):
        what = f"A loss of {fault.before_db:.2f} dB grew by {size} to {fault.before_db + fault.size_db:.2f} dB"
    where = f"{place} ({route.fibre_note(fault.z_km or 0, fault.z_sigma_km or 0)}), in {span}"
    return f"{what}, {where}." + " It may instead be spread along the span." * fault.is_close
