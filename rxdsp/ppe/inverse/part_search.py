"""Letting link parts into the model, each only when the data call for it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.finders.echoes import find_echoes
from rxdsp.ppe.finders.passbands import find_passbands
from rxdsp.ppe.finders.polarisation import find_pdl, find_pmd
from rxdsp.ppe.finders.residual import MIN_GAIN, Proposal, Residual
from rxdsp.ppe.finders.response import find_response
from rxdsp.ppe.finders.rounding import find_rounding
from rxdsp.ppe.inverse.field_model import as_launched
from rxdsp.ppe.inverse.refine import FoldedFitter, ProfileFit
from rxdsp.ppe.inverse.scope_compression import as_column, band_shapes, scope_distortions
from rxdsp.ppe.inverse.transmitter import TransmitterFaults
from rxdsp.ppe.link.filters import Echo, MeasuredResponse, Passband
from rxdsp.ppe.link.parts import LinkPart, RollOff, at_unit_power
from rxdsp.ppe.link.polarisation import Pdl, Waveplate

Kind = type[LinkPart | TransmitterFaults]

# Parts at one place act in this order.
FINDERS: Mapping[Kind, Callable[[Residual], Proposal]] = {
    TransmitterFaults: find_rounding,
    MeasuredResponse: find_response,
    Passband: find_passbands,
    Echo: find_echoes,
    Pdl: find_pdl,
    Waveplate: find_pmd,
}
MAX_TURNS = 10
# One kind's light leaks into the others' columns, so the weaker ones wait for their turn.
LEAD = 20.0
WARY_STRIDE = 0.4


def _fault_columns(fitter: FoldedFitter, fit: ProfileFit) -> list[Array]:
    """Of the compression at both ends, whether the fit holds any or not."""
    if fit.model is None:
        return []
    columns, response = fitter.columns, fit.solution.response
    at_scope = scope_distortions(columns, fit.layout, fit.model, response)
    at_transmitter = (unknown.column for unknown in fitter.fixed if unknown.name not in at_scope)
    cubic, *higher = (columns.as_observed(as_column(one, response)) for one in at_scope.values())
    return [*(cubic * shape[:, None, None] for shape in band_shapes(columns)), *higher, *at_transmitter]


def residual_of(fitter: FoldedFitter, fit: ProfileFit) -> Residual:
    """What `fit` leaves, as finders and gauges take it."""
    assert fit.misfit is not None
    response, (launched, roll_off) = fit.solution.response, as_launched(fitter.columns, fit.transmitter, fit.parts)
    return Residual(
        columns=fitter.columns,
        layout=fit.layout,
        power_mw=fit.model.power_mw if fit.model else fit.power_mw,
        launched=launched,
        roll_off=roll_off,
        droop_db=sum(part.droop_db for part in fit.parts if isinstance(part, RollOff)),
        rest=fitter.residual(fit) / (response + 1e-9).astype(np.complex64)[:, None, None],
        response=response,
        weight=abs(response) ** 2 / fit.solution.noise,
        free=[unknown.column for unknown in (fit.model.probed if fit.model else ()) if unknown.name == "droop_db"],
        fault_columns=cache(partial(_fault_columns, fitter, fit)),
        has_rounding=fit.transmitter.rounding is not None,
        locked=fit.misfit.locked,
        error_share=max(fit.misfit.share, fit.misfit.most_stray),
    )


def proposed(
    fitter: FoldedFitter, fit: ProfileFit, kinds: Collection[Kind], is_wary: bool
) -> tuple[ProfileFit, list[Kind]]:
    """Where the next fit should start, and those of the `kinds` whose parts differ there.

    After a step that failed it `is_wary`: it changes only the most promising kind, and by a short step.
    """
    residual, old = replace(residual_of(fitter, fit), stride=WARY_STRIDE if is_wary else 1.0), fit.layout.fibre.parts
    found, lead = {kind: FINDERS[kind](residual) for kind in kinds}, 1.0 if is_wary else LEAD
    best = max((proposal.gain for proposal in found.values()), default=0.0)
    taken = [kind for kind, proposal in found.items() if proposal.gain >= max(MIN_GAIN, best / lead)]
    if {MeasuredResponse, Passband} <= set(taken):  # a filter that is not yet placed looks like the transmitter's
        taken.remove(MeasuredResponse)
    along = [part for part in old if type(part) not in taken] + [part for kind in taken for part in found[kind].parts]
    along.sort(key=lambda part: (part.z_km, [*FINDERS, type(part)].index(type(part))))
    ahead = [part for part in fit.parts if part.in_transmitter]
    if MeasuredResponse in taken:
        ahead = [replace(part, droop_db=0.0) if isinstance(part, RollOff) else part for part in ahead]
    parts = (
        *ahead,
        *at_unit_power(along, as_launched(fitter.columns, fit.transmitter, tuple(ahead))[0], residual.f_hz),
    )
    if TransmitterFaults in taken:
        fit = replace(fit, transmitter=replace(fit.transmitter, rounding=found[TransmitterFaults].rounding))
    return replace(fit, layout=fit.layout.with_parts(parts), parts=parts, model=None, warnings=[]), taken


def is_better(fit: ProfileFit, other: ProfileFit) -> bool:
    """Whether `fit` leaves no more noise than the other, in the geometric mean over bands, beyond chance."""
    return bool(np.mean(np.log(fit.solution.noise / other.solution.noise)) < 2e-4)
