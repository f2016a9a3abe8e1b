"""Sums of any kind, to and from the named arrays of a packet, and before the fit."""

from collections.abc import Callable, Mapping
from typing import Any

from rxdsp.config import Config
from rxdsp.dsp.reference.pattern import Reference
from rxdsp.link import Array
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.observation import Reception
from rxdsp.ppe.statistics.base import Sums, Totals
from rxdsp.ppe.statistics.folded import FoldedSums
from rxdsp.ppe.statistics.folded_statistic import FoldedStatistic
from rxdsp.ppe.statistics.statistic import Statistic
from rxdsp.ppe.statistics.streamed import StreamedSums
from rxdsp.ppe.statistics.streamed_statistic import StreamedStatistic

# Each kind is known by an array that no other has.
KINDS: dict[str, type[Sums]] = {"perturbation": FoldedSums, "gram": StreamedSums}


def statistic_for(
    sums: Sums,
    measurement: Measurement,
    config: Config,
    pattern: Reference | None,
    summed_cells: Callable[[float], Layout],
    has_foreign_dsp: bool,
) -> Statistic[Any]:
    """For `sums` and their like, which were made under that `config`. The rest is as each kind takes it."""
    if isinstance(sums, FoldedSums):
        assert pattern is not None
        return FoldedStatistic(measurement, pattern, has_foreign_dsp)
    lacks_one = len(measurement.launch.conjugate) == 1 and config.signal.polarisations == 2
    reception = Reception(
        measurement.spectrum.band, sums.carrier, config.capture.holds_symbols, has_foreign_dsp, lacks_one
    )
    return StreamedStatistic(measurement, reception, config.signal.blind, summed_cells, config.link.lacks_dispersion)


def named_arrays(sums: Sums, name: str) -> dict[str, Array]:
    """The arrays of `sums`, each as "<name>_<array>"."""
    return {f"{name}_{key}": array for key, array in sums.stored_arrays().items()}


def sums_named(name: str, totals: Totals, arrays: Mapping[str, Array]) -> Sums:
    """The inverse of `named_arrays`. Arrays of other names are passed over."""
    own = {key.removeprefix(f"{name}_"): array for key, array in arrays.items() if key.startswith(f"{name}_")}
    (kind,) = (kind for key, kind in KINDS.items() if key in own)
    return kind.from_arrays(totals, own)
