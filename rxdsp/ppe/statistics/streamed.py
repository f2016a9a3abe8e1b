"""Captures of traffic that does not repeat. Each has a G of its own, so what adds is their normal equations.

Those are for the cells of a plain link. A bounded sample of the traffic itself is kept beside them, for all else.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import block_diag

from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.link import Array
from rxdsp.ppe.fit.equations.carrier import CarrierTerms
from rxdsp.ppe.fit.equations.normal import LinearFit, NormalEquations
from rxdsp.ppe.statistics.base import Sums, Totals
from rxdsp.ppe.statistics.repetition import NullSums
from rxdsp.ppe.statistics.sample import Sample

# The transceiver's unknowns, whose columns follow those of the cells.
FURTHER = ("droop_db", "y_delay_symbols", "transmitter_compression", "receiver_compression")


@dataclass(frozen=True)
class StreamedTerms:
    """What the blocks of an observation add up to.

    equations
    stray         the share of Kerr light that PMD and PDL turned away from G, and that share's variance, in sums
                  from before version 4
    nulls         how much of the noise repeats
    distortion    `Matched.gram`, (cells, cells)
    linear_noise  `Matched.noise` beside it, and 1; before version 4, all are 0 for a scope's captures
    """

    equations: NormalEquations
    stray: Array
    nulls: NullSums
    distortion: Array
    linear_noise: Array

    @classmethod
    def of(cls, equations: NormalEquations) -> Self:
        """With nothing measured beside the equations."""
        cells = equations.cross.shape[1] - len(FURTHER)
        return cls(equations, np.zeros(2), NullSums.none(), np.zeros((cells, cells)), np.zeros(2))

    def weighted(self, snr: float, weight: float) -> "StreamedTerms":
        """As one term of a sum: its data count by their `snr`, and its means by the capture's whole `weight`."""
        return StreamedTerms(
            self.equations.weighted(snr),
            self.stray * [weight, weight**2],
            self.nulls.weighted(snr),
            self.distortion * weight,
            self.linear_noise * weight,
        )

    def merged(self, groups: Array) -> "StreamedTerms":
        """For the cells that `groups` (cells, other cells) makes of these, as in `NormalEquations.merged`."""
        equations = self.equations.merged(block_diag(groups, np.eye(len(FURTHER))))
        return replace(self, equations=equations, distortion=groups.T @ self.distortion @ groups)


@dataclass(frozen=True)
class StreamedSums(Sums):
    """`terms` are weighted. `slope` is the weighted sum of the dB/km that long cells were given."""

    terms: StreamedTerms
    slope: Array
    sample: Sample = field(default_factory=Sample)

    LARGE: ClassVar[Mapping[str, type]] = {"gram": np.float32}

    def arrays(self) -> dict[str, Array]:
        """`linear` is (bands, polarisations, direct and image, columns + 2): the columns, the data, the weight."""
        own = self.terms.equations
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
            "stray": self.terms.stray,
            "nulls": self.terms.nulls.values,
            "nulls_variance": self.terms.nulls.variance,
            "distortion": self.terms.distortion,
            "linear_noise": self.terms.linear_noise,
        }

    def stored_arrays(self) -> dict[str, Array]:
        return self.arrays() | self.sample.arrays()

    def _mapped(self, totals: Totals, change: Callable[[str, Array], Array]) -> Self:
        return replace(super()._mapped(totals, change), sample=self.sample)

    def __add__(self, other: Self) -> Self:
        return replace(super().__add__(other), sample=self.sample + other.sample)

    def plus_compact(self, other: Self) -> Self:
        return replace(super().plus_compact(other), sample=self.sample + other.sample)

    def faded(self, keep: float) -> Self:
        return replace(super().faded(keep), sample=self.sample.faded(keep))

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
            return cls(totals, StreamedTerms.of(equations.padded(len(FURTHER))), np.zeros(1))
        if "nulls" not in arrays:  # Up to version 3, no capture had been through a foreign DSP.
            return cls(totals, replace(StreamedTerms.of(equations), stray=arrays["stray"]), arrays["slope"])
        nulls = NullSums(arrays["nulls"], arrays["nulls_variance"])
        terms = StreamedTerms(equations, arrays["stray"], nulls, arrays["distortion"], arrays["linear_noise"])
        return cls(totals, terms, arrays["slope"], Sample.from_arrays(arrays))

    def as_launched(self, own: Launch, other: Launch) -> Self | None:
        """Inner products do not depend on the launch, as long as it has as many polarisations."""
        return self if len(own.conjugate) == len(other.conjugate) else None

    def against(self, then: Reference, now: Reference, launch: Launch, beta3: float) -> Self:
        """Each capture was held against its own sent field, which is not read again."""
        return self

    def for_solving(self) -> StreamedTerms:
        """With the degrees of freedom that the captures' fading leaves."""
        terms = self.compact().terms
        return replace(terms, equations=replace(terms.equations, freedom=terms.equations.freedom * self.fading_gain))
