"""The Unknowns interface: which named columns, with which prior, join the cells in the solve."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.equations.linear_terms import LinearTerms
from rxdsp.ppe.fit.field_model import FieldModel, Observed, nonlinear_model
from rxdsp.ppe.fit.joint_solve import Unknown
from rxdsp.ppe.fit.solve import Solution
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.part import (
    IN_TRANSMITTER_KM,
    Birefringence,
    LinkPart,
    Parameter,
    RollOff,
)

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

    def completed(self, model: FieldModel, faults: Mapping[str, float], last: Solution) -> FieldModel:
        """The split-step `model` with what else the `faults` of the `last` round call for."""
        return model

    def correction_mw(self, solution: Solution, names: Sequence[str]) -> Array | float:
        """What an approximate model has added to each cell. The `solution` has the cells, then the unknowns `names`."""
        return 0.0

    def held(self, model: FieldModel) -> dict[str, float]:
        """The values that the `model` has in its field already."""
        return {}

    def moved(self, parts: Parts, values: Mapping[str, float]) -> Parts:
        """The parts for the next round, from the fitted `values` of all families."""
        return parts

    def is_settled(self, before: Parts, after: Parts) -> bool:
        """Whether a round that changed the parts so may be the last."""
        return True


class PartParameters(Unknowns):
    """The FITTED fields of each link part, less their first values. A linear receiver cannot see where a part lies."""

    OPTIONAL: ClassVar[bool] = False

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
            yield Unknown.of(self.columns, name, column, parameter.sigma, self.OPTIONAL)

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
