"""The Statistic interface: how one kind of sums is put before the one fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.equations.normal import NormalEquations
from rxdsp.ppe.fit.field_model import Observed
from rxdsp.ppe.fit.gauss_newton import Fitter, ProfileFit
from rxdsp.ppe.fit.matched import Matched, higher_orders
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.parts.tools.looks import Looks
from rxdsp.ppe.statistics.base import Sums

Kind = TypeVar("Kind", bound=Sums)
Result = TypeVar("Result")
# Within one cell, between the link and a G that still serves to refine it.
MAX_OTHER_FALL_DB = 1.0


class Statistic(ABC, Generic[Kind]):
    """For one kind of sums, of one signal on one link. It keeps G between fits. Threads may share it."""

    # How many of the last captures' own sums `looks` needs.
    SINGLE_CAPTURES: ClassVar[int] = 0
    # The kinds of link part that no one model of its field can hold.
    UNMODELLED: ClassVar[tuple[type, ...]] = ()

    def __init__(self, measurement: Measurement) -> None:
        self.measurement = measurement

    @abstractmethod
    def lend(
        self, sums: Kind, layout: Layout, work: Callable[[Columns, Observed], Result], like: ProfileFit | None = None
    ) -> Result:
        """What `work` makes of G and the field. It must not keep G or ask for another.

        The field may be the one that an earlier fit `like` this was made on, if that is quicker.
        """

    @abstractmethod
    def screen_equations(self, sums: Kind, layout: Layout) -> NormalEquations:
        """The normal equations on the few long cells of `layout.screen_groups`, for the `watched_cells`."""

    @abstractmethod
    def looks(self, fitter: Fitter, fit: ProfileFit, sums: Kind, singles: Sequence[Kind]) -> Looks:
        """Some captures one by one. What turns from capture to capture shows only in those."""

    @abstractmethod
    def matched(self, sums: Kind, fit: ProfileFit) -> Matched:
        """What the cells of `fit` do to traffic. It takes the augmented method, which tells what is linear."""

    @abstractmethod
    def has_room(self, layout: Layout, fits: int) -> bool:
        """Whether the search for link parts fits the memory, beside the G of so many fits."""

    def solved(self, sums: Kind, layout: Layout) -> ProfileFit | None:
        """The fit that needs no G, if the sums hold its normal equations already."""
        return None

    def has_field(self, sums: Kind) -> bool:
        """Whether `lend` can be used. If not, `solved` always has a fit, on the nearest cells that it can."""
        return True

    def watched_cells(self, layout: Layout) -> Layout:
        """Those nearest to a run's `layout` on which sums are solved at least cost."""
        return layout

    def iq_faults(self, fitted: dict[str, Any], measured: dict[str, Any]) -> dict[str, Any]:
        """The better figures of the transmitter: those of a fit, or those that the receiver `measured`."""
        return fitted

    def _cells_of_g(self, layout: Layout) -> Layout:
        """The split-step has each cell's own slope, and refinement converges on that. So G keeps the usual, if near."""
        usual = layout.sloped()
        is_near = np.max(abs(usual.slopes - layout.slopes) * np.diff(layout.edges_km)) < MAX_OTHER_FALL_DB
        return usual if self.measurement.refines and is_near else layout

    @staticmethod
    def _matched(columns: Columns, fit: ProfileFit, noise: Array) -> Matched:
        """For the `noise` of one capture in each band."""
        orders = higher_orders(columns, fit.model) if fit.model else None
        return Matched.of_columns(columns, noise, fit.solution.response, fit.power_mw, orders)
