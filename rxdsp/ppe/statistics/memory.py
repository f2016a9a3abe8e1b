"""Holding the estimator within `ppe.memory_gb`."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from rxdsp.config.estimation import MIN_SAMPLE_SYMBOLS, PpeSettings
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.propagation.grid import BANDS
from rxdsp.ppe.parts.tools.place import MAX_SECTIONS

Key = TypeVar("Key", bound=Hashable)
Kept = TypeVar("Kept")
Result = TypeVar("Result")
# Two polarisations at two samples per symbol, in complex64.
COLUMN_BYTES_PER_SYMBOL = 32
# Measured as resident memory. Beside G stand the linear terms, the sums, and the fields of a refinement and of
# the watch's fit. The margin is for the columns' phases, and for cells that a found amplifier adds.
WORKING_COLUMNS, MARGIN = 95, 1.05
# The search for link parts holds single captures' residuals, and some columns for each section of the link.
SEARCH_COLUMNS, COLUMNS_PER_SECTION = 100, 5
# One capture's folded sums, of which a moving window keeps many.
SUMS_COLUMNS = 1.25
# All that grows with the square of the cells, in units of G'G; and buffers and the allocator's gaps at any size.
GRAMS, LEAST_GB = 6, 0.1
# Each of the streamed sums has a G'G.
STREAMED_GRAMS = 20
# Streaming takes this much for any link, so no lower limit can hold.
LEAST_STREAMED_GB = 0.3
# Fewer symbols have too few different mixing products to tell many cells apart.
MIN_SYMBOLS_PER_CELL = 8
# The samples that the watch and the average hold between them. Each takes as much as one column.
KEPT_SAMPLES = 16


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


def streamed_gb(layout: Layout) -> float:
    """The least that streaming takes, for traffic of any length."""
    return STREAMED_GRAMS * _gram_gb(layout)


def sample_symbols(layout: Layout, settings: PpeSettings, window: int = 0) -> int:
    """The length of a sample that can be searched within the limit, or 0. A moving `window` keeps so many more."""
    kept = COLUMN_BYTES_PER_SYMBOL * (KEPT_SAMPLES + window) / 1e9
    each_gb = needed_gb(1, layout, 2) - needed_gb(0, layout, 2) + search_gb(1, layout) + kept
    spare_gb = max(settings.limit_gb, LEAST_STREAMED_GB) - streamed_gb(layout) - window * _gram_gb(layout) - LEAST_GB
    symbols = min(int(spare_gb / each_gb) // MIN_SAMPLE_SYMBOLS * MIN_SAMPLE_SYMBOLS, settings.sample_symbols)
    return symbols if symbols >= MIN_SYMBOLS_PER_CELL * layout.size else 0


def window_gb(captures: int, layout: Layout, folded_symbols: int | None) -> float:
    """Of the sums of that many captures, which are folded on so many symbols, or else streamed with no sample."""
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


class ColumnCache(Generic[Key, Kept]):
    """The G of the last few keys, such as layouts. One that no thread is using makes room before another is built."""

    def __init__(self) -> None:
        self._kept: dict[Key, list[Kept]] = {}  # Empty while it is built.
        self._users: Counter[Key] = Counter()
        self._returned = threading.Condition()

    def use(self, key: Key, build: Callable[[Key], Kept], places: int, work: Callable[[Kept], Result]) -> Result:
        """Waits while all places are in use, so `work` must not ask this cache for more."""
        with self._returned:
            self._returned.wait_for(lambda: self._kept[key] if key in self._kept else self._made_room(places))
            self._kept[key] = self._kept.pop(key, [])
            self._users[key] += 1
        try:
            return work(self._built(key, build))  # Once it returns, only the cache holds G.
        finally:
            with self._returned:
                self._users -= Counter([key])
                if not self._kept[key]:
                    del self._kept[key]
                self._returned.notify_all()

    def _built(self, key: Key, build: Callable[[Key], Kept]) -> Kept:
        """Other threads go on with what is kept meanwhile."""
        with self._returned:
            kept = self._kept[key]
        if not kept:
            built = build(key)
            with self._returned:
                kept.append(built)
                self._returned.notify_all()
        return kept[0]

    def _made_room(self, places: int) -> bool:
        """Drop the longest unused G until one more fits, and say whether it does."""
        for key in [key for key in self._kept if not self._users[key]]:
            if len(self._kept) >= places:
                del self._kept[key]
        return len(self._kept) < places
