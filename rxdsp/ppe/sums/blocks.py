"""Captures of traffic that does not repeat. Each has a G of its own, so what adds is their normal equations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import block_diag

from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.link import Array
from rxdsp.ppe.sums.base import Sums, Totals
from rxdsp.ppe.sums.carrier import CarrierTerms
from rxdsp.ppe.sums.equations import LinearFit, NormalEquations

# The transceiver's unknowns, whose columns follow those of the cells.
FURTHER = ("droop_db", "y_delay_symbols", "transmitter_compression", "receiver_compression")


@dataclass(frozen=True)
class BlockSums(Sums):
    """They hold only for their own cells and method, and for cells that merge those.

    `slope` is the weighted sum of the dB/km that long cells were given. `stray` holds those of the share of Kerr light
    that PMD and PDL turned away from G, and of its variance times the weight.
    """

    equations: NormalEquations
    slope: Array
    stray: Array

    LARGE: ClassVar[Mapping[str, type]] = {"gram": np.float32}

    def arrays(self) -> dict[str, Array]:
        """`linear` is (bands, polarisations, direct and image, columns + 2): the columns, the data, the weight."""
        own = self.equations
        rows = [np.dstack([fit.columns, fit.data, fit.weight]) for fit in (own.direct, own.image)]
        return {
            "gram": own.gram,
            "cross": own.cross,
            "energy": own.energy,
            "freedom": own.freedom,
            "linear": np.stack(rows, axis=2),
            "carrier": np.stack([own.carrier.signal, own.carrier.noise, own.carrier.phase_noise]),
            "restored": own.restored,
            "slope": self.slope,
            "stray": self.stray,
        }

    @classmethod
    def from_arrays(cls, totals: Totals, arrays: Mapping[str, Array]) -> Self:
        direct, image = (
            LinearFit(weight=rows[..., -1].real, data=rows[..., -2], columns=rows[..., :-2])
            for rows in np.moveaxis(arrays["linear"], 2, 0)
        )
        plain = {name: arrays[name] for name in ("gram", "cross", "energy", "freedom", "restored")}
        carrier = CarrierTerms(*arrays["carrier"])
        equations = NormalEquations(direct=direct, image=image, carrier=carrier, **plain)
        if "slope" not in arrays:  # Version 1 had flat cells, and no columns but theirs.
            return cls(totals, equations.padded(len(FURTHER)), np.zeros(1), np.zeros(2))
        return cls(totals, equations, arrays["slope"], arrays["stray"])

    def as_launched(self, own: Launch, other: Launch) -> Self | None:
        """Inner products do not depend on the launch, as long as it has as many polarisations."""
        return self if len(own.conjugate) == len(other.conjugate) else None

    def against(self, then: Reference, now: Reference, launch: Launch, beta3: float) -> Self:
        """The waveforms are gone, so nothing can be corrected."""
        return self

    def merged(self, groups: Array, db_per_km: float) -> Self:
        """For coarser cells, as `NormalEquations.merged`, whose weights give long ones that slope."""
        equations = self.compact().equations.merged(block_diag(groups, np.eye(len(FURTHER))))
        return replace(self, equations=equations, slope=np.array([self.weight * db_per_km]))

    def for_solving(self) -> NormalEquations:
        """With the degrees of freedom that the captures' fading leaves."""
        return replace(self.compact().equations, freedom=self.equations.freedom * self.fading_gain)
