"""Faults of the transceiver that look like fibre, as further columns of G."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rxdsp.config.estimation import PpeSettings
from rxdsp.link import Array
from rxdsp.ppe.inverse.solve import Solution, solve
from rxdsp.ppe.link.layout import Fibre
from rxdsp.ppe.sums.carrier import CarrierTerms
from rxdsp.ppe.sums.columns import Columns, Projected
from rxdsp.ppe.sums.equations import LinearFit, NormalEquations, each_array

COMPRESSION_SIGMA = 0.2
EVIDENCE_SIGMAS = 5.0
HELD_SIGMA = 1e-9


@dataclass(frozen=True)
class Nuisance:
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
    def of(cls, columns: Columns, name: str, column: Array, sigma: float, optional: bool = False) -> "Nuisance":
        projected, no_carrier = columns.project(column), CarrierTerms.none(1)
        return cls(name, sigma, optional, column, projected, columns.equations(projected, no_carrier, removed=0))


def compressions(columns: Columns, fibre: Fibre) -> tuple[Nuisance, ...]:
    """c in x (1 - c x^2) on each lane of unit power, at the transmitter and at the receiver.

    A cubic term at either end is nearly that of the first or last cells. At the receiver the carrier and the
    polarisation turn against the lanes, which leaves the mean of x^3 over all states.
    """
    grid, wide = columns.grid, columns.grid.widen(columns.sent)
    lanes, link = 2 * wide.shape[1], grid.dispersion(fibre.beta2[-1], fibre.beta3[-1])
    sent, received = grid.to_time(wide.copy()).view(np.float32), grid.to_time(wide * link)
    received *= np.sum(abs(received) ** 2, axis=1, keepdims=True) * np.float32(3 * lanes / (lanes + 2))
    spectra = {
        "transmitter_compression": grid.to_spectrum((lanes * sent**3).view(np.complex64)),
        "receiver_compression": grid.to_spectrum(received) * link.conj(),
    }
    # The part that only lowers the gain is already in the data's scale.
    cubics = {name: 3 * wide - spectrum / np.float32(grid.points) for name, spectrum in spectra.items()}
    return tuple(
        Nuisance.of(columns, name, grid.banded(cubic, wide=True), COMPRESSION_SIGMA, optional=True)
        for name, cubic in cubics.items()
    )


def solve_with(
    nuisances: Sequence[Nuisance], columns: Columns, equations: NormalEquations, data: Projected, settings: PpeSettings
) -> tuple[Solution, dict[str, float]]:
    """The solution, and the nuisances that were fitted. `equations` are those of `data`."""
    if not nuisances:
        return solve(equations, settings), {}
    count, sigmas = len(nuisances), np.array([nuisance.sigma for nuisance in nuisances])
    solution = solve(equations := _widened(nuisances, columns, equations, data), settings, sigmas)
    weak = abs(solution.values[-count:]) < EVIDENCE_SIGMAS * solution.sigma[-count:]
    held = weak & np.array([nuisance.optional for nuisance in nuisances])
    if held.any():
        solution = solve(equations, settings, np.where(held, HELD_SIGMA, sigmas))
    return solution, {nuisances[k].name: float(solution.values[k - count]) for k in range(count) if not held[k]}


def _widened(
    nuisances: Sequence[Nuisance], columns: Columns, equations: NormalEquations, data: Projected
) -> NormalEquations:
    count, more = len(nuisances), ((0, 0), (0, len(nuisances)), (0, len(nuisances)))
    rows = [nuisance.projected for nuisance in nuisances]
    inner = np.array([[columns.inner(row, other) for other in (*rows, data)] for row in rows]).transpose(2, 0, 1)
    gram = np.pad(equations.gram, more)
    gram[:, -count:, :-count] = np.stack([nuisance.own.cross.real for nuisance in nuisances], axis=1)
    gram[:, :-count, -count:] = gram[:, -count:, :-count].swapaxes(1, 2)
    gram[:, -count:, -count:] = inner[..., :count].real
    return replace(
        equations,
        gram=gram,
        cross=np.c_[equations.cross, inner[..., count]],
        direct=_with_columns(equations.direct, [nuisance.own.direct for nuisance in nuisances]),
        image=_with_columns(equations.image, [nuisance.own.image for nuisance in nuisances]),
        carrier=each_array(lambda term: np.pad(term, (0, count)), equations.carrier),
        restored=np.pad(equations.restored, (0, count)),
    )


def _with_columns(fit: LinearFit, further: Sequence[LinearFit]) -> LinearFit:
    """What was the data of each further fit is one more column."""
    return replace(fit, columns=np.dstack([fit.columns, *(other.data for other in further)]))
