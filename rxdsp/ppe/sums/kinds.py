"""Sums of any kind, to and from the named arrays of a packet."""

from collections.abc import Mapping

from rxdsp.link import Array
from rxdsp.ppe.sums.base import Sums, Totals
from rxdsp.ppe.sums.blocks import BlockSums
from rxdsp.ppe.sums.folded import FoldedSums

# Each kind is known by an array that no other has.
KINDS: dict[str, type[Sums]] = {"perturbation": FoldedSums, "gram": BlockSums}


def named_arrays(sums: Sums, name: str) -> dict[str, Array]:
    """The arrays of `sums`, each as "<name>_<array>"."""
    return {f"{name}_{key}": array for key, array in sums.arrays().items()}


def sums_named(name: str, totals: Totals, arrays: Mapping[str, Array]) -> Sums:
    """The inverse of `named_arrays`. Arrays of other names are passed over."""
    own = {key.removeprefix(f"{name}_"): array for key, array in arrays.items() if key.startswith(f"{name}_")}
    (kind,) = (kind for key, kind in KINDS.items() if key in own)
    return kind.from_arrays(totals, own)
