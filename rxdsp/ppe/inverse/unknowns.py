"""The Unknowns interface: which named columns, with which prior, join the cells in the solve."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.inverse.drifting_pmd import MIN_DGD_SYMBOLS, NAMES, drift_columns
from rxdsp.ppe.inverse.field_model import FieldModel, Observed, nonlinear_model
from rxdsp.ppe.inverse.joint_solve import Unknown
from rxdsp.ppe.inverse.transmitter import modulator_cubic
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.parts import (
    IN_TRANSMITTER_KM,
    Birefringence,
    LinkPart,
    Parameter,
    RollOff,
    as_received,
    carried,
    undone,
)
from rxdsp.ppe.sums.columns import Columns
from rxdsp.ppe.sums.linear_terms import LinearTerms

COMPRESSION_SIGMA = 0.2

Parts = tuple[LinkPart, ...]


def first_parts(columns: LinearTerms, layout: Layout) -> Parts:
    """Where a fit begins: a transmitter with no roll-off or delay, and the parts along the fibre."""
    ideal = (
        kind(IN_TRANSMITTER_KM, columns.grid.baud_hz) for kind in (RollOff, Birefringence)[: columns.sent.shape[1]]
    )
    return *ideal, *layout.fibre.parts


@dataclass(frozen=True)
class Unknowns:
    """One family of real unknowns beside the cells of `layout`. A kind overrides what it has to say."""

    columns: Columns
    layout: Layout
    observed: Observed

    def fixed(self) -> Iterable[Unknown]:
        """Those whose columns follow from the sent field alone. They join every solve."""
        return ()

    def probed(self, model: FieldModel) -> Iterable[Unknown]:
        """Those whose columns are changes of the split-step `model`. They join once refinement begins."""
        return ()

    def held(self, model: FieldModel) -> dict[str, float]:
        """The values that the `model` has in its field already."""
        return {}

    def moved(self, parts: Parts, values: Mapping[str, float]) -> Parts:
        """The parts for the next round, from the fitted `values` of all families."""
        return parts

    def is_settled(self, before: Parts, after: Parts) -> bool:
        """Whether a round that changed the parts so may be the last."""
        return True


class Compressions(Unknowns):
    """c in x (1 - c x^2) on each lane of unit power, at the transmitter and at the receiver.

    A cubic term at either end is nearly that of the first or last cells. At the receiver the carrier and the
    polarisation turn against the lanes, which leaves the mean of x^3 over all states. Once a receiver is seen
    to compress, refinement models that exactly (scope_compression.py).
    """

    def fixed(self) -> Iterator[Unknown]:
        for name, column in cubic_columns(self.columns, self.layout).items():
            yield Unknown.of(self.columns, name, column, COMPRESSION_SIGMA, optional=True)

    def held(self, model: FieldModel) -> dict[str, float]:
        return {"transmitter_compression": model.transmitter.compression}


def cubic_columns(terms: LinearTerms, layout: Layout) -> dict[str, Array]:
    """The banded columns of `Compressions`, by name."""
    grid, link = terms.grid, layout.fibre.ahead_of_receiver()
    wide = carried(link, grid.widen(terms.sent), grid.f_hz)
    lanes, received = 2 * wide.shape[1], grid.to_time(wide.copy())
    received *= np.sum(received.real**2 + received.imag**2, axis=1, keepdims=True) * np.float32(3 * lanes / (lanes + 2))
    return {
        "transmitter_compression": grid.banded(as_received(terms.parts, 0, modulator_cubic(terms), grid.period_f_hz)),
        "receiver_compression": grid.banded(undone(link, 3 * wide - grid.to_spectrum(received), grid.f_hz)),
    }


class PartParameters(Unknowns):
    """The FITTED fields of each link part, less their first values. A linear receiver cannot see where a part lies."""

    def _fields(self) -> Iterator[tuple[str, int, str, float, Parameter]]:
        """The unknown's name, the part's index, and its field with its first value."""
        for index, part in enumerate(first_parts(self.columns, self.layout)):
            for field, parameter in part.FITTED.items():
                name = field if part.in_transmitter else f"{field} at {part.z_km:g} km"
                yield name, index, field, getattr(part, field), parameter

    def probed(self, model: FieldModel) -> Iterator[Unknown]:
        """Each column is a forward difference of two split-steps."""
        for name, index, field, _, parameter in self._fields():
            parts = _with_field(model.parts, index, field, getattr(model.parts[index], field) + parameter.step)
            probe = nonlinear_model(self.columns, self.layout, model.power_mw, model.transmitter, parts)
            column = self.columns.grid.banded(probe.spectrum - model.spectrum) / np.float32(parameter.step)
            yield Unknown.of(self.columns, name, column, parameter.sigma)

    def held(self, model: FieldModel) -> dict[str, float]:
        return self._values(model.parts)

    def _values(self, parts: Parts) -> dict[str, float]:
        return {name: getattr(parts[index], field) - first for name, index, field, first, _ in self._fields()}

    def moved(self, parts: Parts, values: Mapping[str, float]) -> Parts:
        for name, index, field, first, _ in self._fields():
            if name in values:
                parts = _with_field(parts, index, field, first + values[name])
        return parts

    def is_settled(self, before: Parts, after: Parts) -> bool:
        old, new = self._values(before), self._values(after)
        return all(abs(new[name] - old[name]) < parameter.settled for name, *_, parameter in self._fields())


def _with_field(parts: Parts, index: int, field: str, value: float) -> Parts:
    change: dict[str, Any] = {field: value}
    return *parts[:index], replace(parts[index], **change), *parts[index + 1 :]


class DriftingPmd(Unknowns):
    """How much of the captures' DGD has drifting axes, along the link: 1 for all of it, and 0 for none."""

    def probed(self, model: FieldModel) -> Iterator[Unknown]:
        if self.observed.dgd_symbols > MIN_DGD_SYMBOLS and self.columns.sent.shape[1] == 2:
            columns = drift_columns(self.columns, self.layout, model, self.observed.dgd_symbols)
            for name, column in zip(NAMES, columns, strict=True):
                yield Unknown.of(self.columns, name, column, sigma=1.0)


KINDS: tuple[type[Unknowns], ...] = (PartParameters, Compressions, DriftingPmd)
