"""Captures of traffic that does not repeat. Each has a G of its own, so what adds is their normal equations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.link import Array
from rxdsp.ppe.sums.base import Sums, Totals
from rxdsp.ppe.sums.carrier import CarrierTerms
from rxdsp.ppe.sums.equations import LinearFit, NormalEquations


@dataclass(frozen=True)
class BlockSums(Sums):
    """They hold only for their own cells and method, and for cells that merge those."""

    equations: NormalEquations

    LARGE: ClassVar[Mapping[str, type]] = {"gram": np.float32}

    def arrays(self) -> dict[str, Array]:
        """`linear` is (bands, polarisations, direct and image, cells + 2): the columns, the data, the weight."""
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
        }

    @classmethod
    def from_arrays(cls, totals: Totals, arrays: Mapping[str, Array]) -> Self:
        direct, image = (
            LinearFit(weight=rows[..., -1].real, data=rows[..., -2], columns=rows[..., :-2])
            for rows in np.moveaxis(arrays["linear"], 2, 0)
        )
        plain = {name: arrays[name] for name in ("gram", "cross", "energy", "freedom", "restored")}
        carrier = CarrierTerms(*arrays["carrier"])
        return cls(totals, NormalEquations(direct=direct, image=image, carrier=carrier, **plain))

    def as_launched(self, own: Launch, other: Launch) -> Self | None:
        """Inner products do not depend on the launch, as long as it has as many polarisations."""
        return self if len(own.conjugate) == len(other.conjugate) else None

    def against(self, then: Reference, now: Reference, launch: Launch, beta3: float) -> Self:
        """The waveforms are gone, so nothing can be corrected."""
        return self

    def merged(self, groups: Array) -> Self:
        """For coarser cells, as `NormalEquations.merged`."""
        return replace(self, equations=self.compact().equations.merged(groups))

    def for_solving(self) -> NormalEquations:
        """With the degrees of freedom that the captures' fading leaves."""
        return replace(self.compact().equations, freedom=self.equations.freedom * self.fading_gain)
