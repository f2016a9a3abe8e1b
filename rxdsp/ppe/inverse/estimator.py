"""What every kind of sums is asked on its way to a profile."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, TypeVar

import numpy as np

from rxdsp.config.estimation import PpeSettings
from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.ppe.gauges.lopsided import unplaced_filters
from rxdsp.ppe.gauges.place import Gauged
from rxdsp.ppe.inverse.matched import Matched
from rxdsp.ppe.inverse.refine import ProfileFit
from rxdsp.ppe.inverse.solve import Solution, solve
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.stability import Spectrum
from rxdsp.ppe.link.ties import TIED_STRENGTH, has_ties
from rxdsp.ppe.sums.base import Sums
from rxdsp.ppe.sums.equations import NormalEquations

Kind = TypeVar("Kind", bound=Sums)


@dataclass
class Estimator(ABC, Generic[Kind]):
    """For one kind of sums, of one signal on one link. Threads may share it.

    Sums that were made for cells of their own, before the fibre was known, had `summed_per_mw` as each one's gamma dz.
    If any capture `has_foreign_dsp`, a folded sum is solved without what that may have followed.
    """

    reference: Reference | None
    launch: Launch
    spectrum: Spectrum
    settings: PpeSettings
    summed_per_mw: float | None = None
    has_foreign_dsp: bool = False

    # Whether the sums can be solved on other cells than the run began with.
    TAKES_ANY_CELLS: ClassVar[bool]
    # Whether a fit holds all of the transmitter's IQ faults, or only what the receiver's measurement left.
    FITS_IQ_FAULTS: ClassVar[bool]
    # How many single captures `gauged` takes. What turns from capture to capture shows only in those.
    SINGLE_CAPTURES: ClassVar[int] = 0

    @abstractmethod
    def screen_equations(self, sums: Kind, layout: Layout) -> NormalEquations:
        """The normal equations on the few long cells of `layout.screen_groups`."""

    @abstractmethod
    def quick(self, sums: Kind, layout: Layout) -> ProfileFit:
        """The fit that needs no split-step."""

    @abstractmethod
    def matched(self, sums: Kind, fit: ProfileFit) -> Matched:
        """What the cells of `fit` do to traffic. It takes the augmented method, which tells what is linear."""

    def refined(self, sums: Kind, quick: ProfileFit) -> ProfileFit | None:
        """The fit against the split-step, from scratch. None if `quick` is all that there is."""
        return None

    def converged(self, sums: Kind, quick: ProfileFit) -> ProfileFit:
        """As `refined`, on the same cells and with no search for link parts. It is `quick` if that cannot be done."""
        return quick

    def followed(self, sums: Kind, last: ProfileFit) -> ProfileFit:
        """The fit that goes on from that of fewer captures, on its cells."""
        return self.quick(sums, last.layout)

    def refreshed(self, sums: Kind, last: ProfileFit) -> ProfileFit:
        """As `followed`, at the least cost. What `last` knows of the link's parts and of the model's misfit stays."""
        return self.quick(sums, last.layout)

    def has_room_for_two(self, layout: Layout) -> bool:
        """Whether fits on two sets of cells can go on side by side."""
        return True

    def gauged(self, sums: Kind, fit: ProfileFit, singles: Sequence[Kind]) -> list[Gauged]:
        """The link's parts with their errors, from a refined `fit` and from the sums of some single captures."""
        return unplaced_filters(fit.solution.response, fit.solution.noise, fit.band_centres, self.spectrum.baud_hz)

    def best(self, sums: Kind, layout: Layout) -> ProfileFit:
        """The refined fit if there is one, and else the quick one."""
        return self.refined(sums, quick := self.quick(sums, layout)) or quick

    def screen(self, sums: Kind, layout: Layout) -> Solution:
        """A first-order profile on a few long cells, cheap enough for every capture."""
        equations = self.screen_equations(sums, layout)
        if has_ties(layout.fibre):  # Unlike a regularised inverse, a ridge leaves what is unknown a large variance.
            ridge = np.eye(equations.gram.shape[1], dtype=np.float32) * np.float32(TIED_STRENGTH)
            equations = replace(equations, gram=equations.gram * (1 + ridge))
        return solve(equations, PpeSettings(), rounds=2)
