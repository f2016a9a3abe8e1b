"""A reference as its files hold it, and as rows of symbols, of which the capture picks one or two."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import fft

from rxdsp.config.optics import Signal
from rxdsp.dsp.reference.pattern import Reference
from rxdsp.link import Array


@dataclass(frozen=True)
class Lane:
    """One row or column of a file, real or complex, with the sample rate that the file states."""

    name: str
    values: Array
    rate_hz: float | None = None
    parts: tuple[str, ...] = ()


@dataclass(frozen=True)
class Saved:
    """A reference as its files hold it. The lanes of a group belong together, and the likeliest group is first."""

    name: str
    groups: list[list[Lane]]
    constellations: Sequence[Array] = ()
    sent_once: bool = False
    is_plain: bool = True


@dataclass(frozen=True)
class Row:
    """What one polarisation may have carried. Two rows make a reference only if they were read in one `manner`.

    `head` is the start of its real part, as the file has it.
    """

    name: str
    manner: str
    parts: tuple[str, ...]
    symbols: Array
    waveform: Array | None = None
    had_mean: bool = False
    is_mapped: bool = False
    head: Array | None = None

    def goes_with(self, other: "Row") -> bool:
        """Whether the two can be X and Y: read alike, equally long, and from different lanes."""
        alike = (self.manner, len(self.symbols)) == (other.manner, len(other.symbols))
        return alike and not set(self.parts) & set(other.parts)


class Readings:
    """`hint` is a remedy for when no row is in the capture. A choice of rows is a tuple of their places."""

    def __init__(self, name: str, rows: list[Row], signal: Signal, repeats: bool, hint: str) -> None:
        self.name, self.rows, self.signal, self.repeats, self.hint = name, rows, signal, repeats, hint
        self.reference, self.are_copies = lru_cache(6)(self._reference), cache(self._are_copies)

    @property
    def likeliest(self) -> tuple[int, ...]:
        """The rows to try first: the first two if they can be X and Y, or else the first."""
        both = len(self.rows) > 1 and self.rows[0].goes_with(self.rows[1]) and not self.are_copies(0, 1)
        return (0, 1) if both else (0,)

    def partners(self, at: int) -> list[int]:
        """The rows that could be the other polarisation."""
        return [k for k, row in enumerate(self.rows) if row.goes_with(self.rows[at]) and not self.are_copies(at, k)]

    def first_copy(self, at: int) -> int:
        """Either copy of one sequence may fit a capture best, and all captures must take the same."""
        return next((k for k in range(at) if self.rows[k].goes_with(self.rows[at]) and self.are_copies(k, at)), at)

    def _are_copies(self, first: int, second: int) -> bool:
        """Whether one row is the other, delayed: their normalised cross-correlation has a peak above 0.9.

        The receiver measures a copy's delay itself, which tells it from the solution with X and Y exchanged.
        """
        x, y = (fft.fft(self.rows[at].symbols / np.linalg.norm(self.rows[at].symbols)) for at in (first, second))
        return bool(abs(fft.ifft(y * x.conj())).max() > 0.9)

    def _reference(self, chosen: tuple[int, ...]) -> Reference:
        """The chosen rows as X and Y, with their waveform if each has one."""
        rows = [self.rows[at] for at in chosen]
        waveform = None if any(row.waveform is None for row in rows) else np.array([row.waveform for row in rows])
        symbols = np.array([row.symbols for row in rows])
        return Reference(symbols, self.signal.baud_hz, self.signal.roll_off, self.repeats, waveform)

    def describe(self, chosen: Sequence[int]) -> str:
        """How these rows were read, in words for the user."""
        rows = [self.rows[at] for at in chosen]
        mean = ", less a mean that is not sent" * any(row.had_mean for row in rows)
        count = f"{len(rows[0].symbols):,} symbols{'' if self.repeats else ', sent once'}"
        return f"{self.name}: {' and '.join(row.name for row in rows)} as {rows[0].manner}{mean} ({count})"

    def is_in(self, at: int, samples: Array) -> bool:
        """Whether a row was read from these very samples."""
        head = self.rows[at].head
        if head is None or not np.ptp(head):
            return False
        lanes = samples[:, : len(head)].astype(float)
        return any(abs(np.corrcoef(head, lane)[0, 1]) > 0.99999 for lane in lanes if np.ptp(lane))

    def like(self, pattern: Array) -> tuple[int, ...] | None:
        """The rows that are a stored pattern, but for a scale and a mean."""

        def likeness(row: Row, stored: Array) -> float:
            """The size of their correlation coefficient; 0 for another length."""
            return float(abs(np.corrcoef(row.symbols, stored)[0, 1])) if len(row.symbols) == len(stored) else 0.0

        scores = np.array([[likeness(row, stored) for row in self.rows] for stored in pattern]).round(5)
        rows = scores.argmax(axis=1).tolist()
        return tuple(rows) if scores.max(axis=1).min() > 0.999 and rows == sorted(rows) else None
