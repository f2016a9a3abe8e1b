"""Faults in words for an operator."""

from typing import Any

from rxdsp.incidents.fault import Fault
from rxdsp.incidents.route import RouteMap

ENDS = {"measurement": "Cleared", "baseline": "Closed by a new baseline", "overwrite": "Closed by a new run"}


def _size(size_db: float | None, sigma_db: float | None) -> str:
    return f"{abs(size_db or 0):.2f} ± {max(sigma_db or 0, 0.01):.2f} dB"


def place_of(fault: Fault, route: RouteMap) -> str | None:
    if fault.span is None:
        return None
    if fault.z_km is None:
        return f"along {route.span(fault.span)}"
    return route.start_of(fault.span, fault.z_km) if fault.kind == "amplifier" else route.place(fault.z_km)


def text_of(fault: Fault, route: RouteMap) -> str:
    """All that an operator needs to understand it, as OpenConfig asks of an alarm's text."""
    if fault.kind == "signal-lost":
        finding = fault.cause.partition(". ")[0].rstrip(".")  # Its remedies are for a bench that is being set up.
        return f"The signal is lost: the fibre may be cut, or the transmitter off. {finding}."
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
    has_grown = fault.before_db > 3 * (fault.size_sigma_db or 0)
    what = f"A loss of {fault.before_db:.2f} dB grew by {size}" if has_grown else f"A new loss of {size}"
    where = f"{place} ({route.fibre_note(fault.z_km or 0, fault.z_sigma_km or 0)}), in {span}"
    return f"{what}, {where}." + " It may instead be spread along the span." * fault.is_close


def worded_alarm(alarm: dict[str, Any]) -> dict[str, Any]:
    """A row of `alarms`, with the `message` for its figures."""
    size, place = _size(alarm["loss_db"], alarm["loss_sigma_db"]), f"{alarm['z_km']:.1f} km"
    is_left = alarm["loss_db"] > 3 * alarm["loss_sigma_db"]
    message = {
        "appeared": f"A loss of {size} appeared at {place}",
        "grew": f"The loss at {place} grew to {size}",
        "cleared": f"The loss at {place} fell to {size}" if is_left else f"The loss at {place} cleared",
    }
    return alarm | {"message": message[alarm["state"]]}
