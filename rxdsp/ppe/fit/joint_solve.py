"""Solving for the cells together with further unknowns, each of which is one more column of G."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rxdsp.config.estimation import PpeSettings
from rxdsp.link import Array
from rxdsp.ppe.fit.equations.carrier import CarrierTerms
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.equations.linear_terms import Projected
from rxdsp.ppe.fit.equations.normal import LinearFit, NormalEquations, each_array
from rxdsp.ppe.fit.solve import Solution, solve

EVIDENCE_SIGMAS = 5.0
HELD_SIGMA = 1e-9


@dataclass(frozen=True)
class Unknown:
    """One more unknown, expected to be 0 +- `sigma`, with its banded `column` projected and held against G.

    An `optional` one costs precision, so it is fitted only where the data demand it.
    """

    name: str
    sigma: float
    optional: bool
    column: Array
    projected: Projected
    own: NormalEquations

    @classmethod
    def of(cls, columns: Columns, name: str, column: Array, sigma: float, optional: bool = False) -> "Unknown":
        """For a banded `column`: the change of the field per unit of the unknown."""
        if not columns.grid.is_modelled.all():  # or it would explain the nonlinear light that is left out
            column = column * columns.grid.is_modelled[:, None, None]
        column = columns.as_observed(column)
        projected, no_carrier = columns.project(column), CarrierTerms.none(1)
        return cls(name, sigma, optional, column, projected, columns.equations(projected, no_carrier, removed=0))


def solve_holding(
    equations: NormalEquations,
    settings: PpeSettings,
    priors: Mapping[str, tuple[float, bool]],
    noise: Array | None = None,
) -> tuple[Solution, dict[str, float]]:
    """For equations that end with the columns of `priors`: by name, a sigma and whether the unknown is optional.

    An optional one is held to 0 unless it is significant. The `noise` of each band is fitted, unless given.
    """
    if not priors:
        return solve(equations, settings, known_noise=noise), {}
    sigmas, optional = (np.array(column) for column in zip(*priors.values(), strict=True))
    count, solution = len(priors), solve(equations, settings, sigmas, known_noise=noise)
    held = optional & (abs(solution.values[-count:]) < EVIDENCE_SIGMAS * solution.sigma[-count:])
    if held.any():
        solution = solve(equations, settings, np.where(held, HELD_SIGMA, sigmas), known_noise=noise)
    return solution, {name: float(solution.values[k - count]) for k, name in enumerate(priors) if not held[k]}


def widened(
    unknowns: Sequence[Unknown], columns: Columns, equations: NormalEquations, data: Projected
) -> NormalEquations:
    """The normal equations of [G, the unknowns' columns], from those of G."""
    if not unknowns:
        return equations
    count, more = len(unknowns), ((0, 0), (0, len(unknowns)), (0, len(unknowns)))
    rows = [unknown.projected for unknown in unknowns]
    inner = np.array([[columns.inner(row, other) for other in (*rows, data)] for row in rows]).transpose(2, 0, 1)
    gram = np.pad(equations.gram, more)
    gram[:, -count:, :-count] = np.stack([unknown.own.cross.real for unknown in unknowns], axis=1)
    gram[:, :-count, -count:] = gram[:, -count:, :-count].swapaxes(1, 2)
    gram[:, -count:, -count:] = inner[..., :count].real
    return replace(
        equations,
        gram=gram,
        cross=np.c_[equations.cross, inner[..., count]],
        direct=_with_columns(equations.direct, [unknown.own.direct for unknown in unknowns]),
        image=_with_columns(equations.image, [unknown.own.image for unknown in unknowns]),
        carrier=each_array(lambda term: np.pad(term, (0, count)), equations.carrier),
        restored=np.pad(equations.restored, (0, count)),
    )


def _with_columns(fit: LinearFit, further: Sequence[LinearFit]) -> LinearFit:
    """What was the data of each further fit is one more column."""
    return replace(fit, columns=np.dstack([fit.columns, *(other.data for other in further)]))
