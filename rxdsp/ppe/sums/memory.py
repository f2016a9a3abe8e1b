"""Holding the estimator within `ppe.memory_gb`."""

import math
import threading
from collections import Counter
from collections.abc import Callable
from typing import Generic, TypeVar

from rxdsp.ppe.forward.grid import BANDS
from rxdsp.ppe.link.layout import Layout

Kept = TypeVar("Kept")
Result = TypeVar("Result")
# Two polarisations at two samples per symbol, in complex64.
COLUMN_BYTES_PER_SYMBOL = 32
# Measured as resident memory. Beside G stand the linear terms, the sums, and the fields of a refinement and of
# the watch's fit. The margin is for the columns' phases, and for cells that a found amplifier adds.
WORKING_COLUMNS, MARGIN = 95, 1.05
# The search for link parts holds single captures' residuals, and some columns for each section of the link.
SEARCH_COLUMNS, COLUMNS_PER_SECTION, MAX_SECTIONS = 100, 5, 60
# One capture's folded sums, of which a moving window keeps many.
SUMS_COLUMNS = 1.25
# All that grows with the square of the cells, in units of G'G; and buffers and the allocator's gaps at any size.
GRAMS, LEAST_GB = 6, 0.1
# The block path holds no G, but each of its sums has a G'G.
BLOCK_GRAMS = 20
# Its buffers take this much for any link, so no lower limit can hold.
LEAST_BLOCKS_GB = 0.3


def matrix_gb(symbols: int, layout: Layout) -> float:
    """Of G alone, for a pattern of that many symbols."""
    return COLUMN_BYTES_PER_SYMBOL * symbols * layout.size / 1e9


def needed_gb(symbols: int, layout: Layout, matrices: int = 1) -> float:
    """Of that many G, the coarse one that the watch uses, and the arrays that work with them."""
    columns = MARGIN * (matrices * layout.size + int(layout.screen_groups.shape[1])) + WORKING_COLUMNS
    return LEAST_GB + COLUMN_BYTES_PER_SYMBOL * symbols * columns / 1e9 + GRAMS * _gram_gb(layout)


def search_gb(symbols: int, layout: Layout) -> float:
    """What the search for link parts takes beyond `needed_gb`."""
    columns = SEARCH_COLUMNS + COLUMNS_PER_SECTION * min(layout.size, MAX_SECTIONS)
    return COLUMN_BYTES_PER_SYMBOL * symbols * columns / 1e9


def can_search(symbols: int, layout: Layout, limit_gb: float, matrices: int = 1) -> bool:
    """Whether the search for link parts fits the limit, beside that many G."""
    return needed_gb(symbols, layout, matrices) + search_gb(symbols, layout) <= limit_gb


def blocks_gb(layout: Layout) -> float:
    """The least that the block path takes, for a pattern of any length."""
    return BLOCK_GRAMS * _gram_gb(layout)


def window_gb(captures: int, layout: Layout, folded_symbols: int | None) -> float:
    """Of the sums of that many captures, which are folded on so many symbols or else made in blocks."""
    if folded_symbols is None:
        return captures * _gram_gb(layout)
    return captures * SUMS_COLUMNS * COLUMN_BYTES_PER_SYMBOL * folded_symbols / 1e9


def rounded_up(gb: float) -> float:
    """To two digits, as a size to set."""
    digits = 1 - math.floor(math.log10(gb))
    return float(math.ceil(gb * 10**digits) / 10**digits)


def _gram_gb(layout: Layout) -> float:
    """Of one Re[G'G] in each band, in float32."""
    return BANDS * 4 * layout.size**2 / 1e9


class ColumnCache(Generic[Kept]):
    """The G of the last few layouts. One that no thread is using makes room before another is built."""

    def __init__(self) -> None:
        self._kept: dict[Layout, list[Kept]] = {}  # Empty while it is built.
        self._users: Counter[Layout] = Counter()
        self._returned = threading.Condition()

    def use(
        self, layout: Layout, build: Callable[[Layout], Kept], places: int, work: Callable[[Kept], Result]
    ) -> Result:
        """Waits while all places are in use, so `work` must not ask this cache for more."""
        with self._returned:
            self._returned.wait_for(lambda: self._kept[layout] if layout in self._kept else self._made_room(places))
            self._kept[layout] = self._kept.pop(layout, [])
            self._users[layout] += 1
        try:
            return work(self._built(layout, build))  # Once it returns, only the cache holds G.
        finally:
            with self._returned:
                self._users -= Counter([layout])
                if not self._kept[layout]:
                    del self._kept[layout]
                self._returned.notify_all()

    def _built(self, layout: Layout, build: Callable[[Layout], Kept]) -> Kept:
        """Other threads go on with what is kept meanwhile."""
        with self._returned:
            kept = self._kept[layout]
        if not kept:
            built = build(layout)
            with self._returned:
                kept.append(built)
                self._returned.notify_all()
        return kept[0]

    def _made_room(self, places: int) -> bool:
        """Drop the longest unused G until one more fits, and say whether it does."""
        for layout in [layout for layout in self._kept if not self._users[layout]]:
            if len(self._kept) >= places:
                del self._kept[layout]
        return len(self._kept) < places
