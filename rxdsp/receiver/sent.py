"""What was sent during one capture, in the form in which it travels with that capture."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from rxdsp.config.optics import Signal
from rxdsp.dsp.decisions.quality import DecisionQuality
from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.errors import MismatchError, SignalError
from rxdsp.link import Array
from rxdsp.receiver.references import pattern_of, reference_note


@dataclass(frozen=True)
class Decisions:
    """Of blind mode, as `Decided` explains them. `likeliest` is sampled as the reference is."""

    traffic: Array
    likeliest: Array
    quality: DecisionQuality
    mistimed: float = 0.0


@dataclass(frozen=True)
class SentSignal:
    """Either `rows` of the reference that all captures share, counted from 0, or the capture's own `symbols`.

    Those are (polarisations, count), from a file of its own or from `decisions`. `samples` (polarisations, 2 count)
    come too with decisions, and where symbols do not describe the waveform. In blind mode there is neither until the
    symbols are decided. `description` says how the file was read, `hint` what to try if that was wrong, and
    `is_mapped` that it holds bits or indices.
    """

    launch: Launch
    repeats: bool = False
    rows: tuple[int, ...] | None = None
    symbols: Array | None = None
    samples: Array | None = None
    decisions: Decisions | None = None
    description: str | None = None
    hint: str = ""
    is_mapped: bool = False

    def reference(self, signal: Signal) -> Reference:
        """The symbols and their waveform. The shared ones are read once per process, and an own one on each call."""
        if self.symbols is None:
            return pattern_of(signal, self.rows)
        return Reference(self.symbols, signal.baud_hz, signal.roll_off, self.repeats, self.samples)

    def mirrored(self) -> "SentSignal":
        """The reference of the conjugate field."""
        return replace(self, launch=replace(self.launch, conjugate=tuple(not one for one in self.launch.conjugate)))

    @contextmanager
    def named_in_mismatch(self) -> Iterator[None]:
        """Say how the reference was read, where it may be at fault."""
        try:
            yield
        except MismatchError as error:
            if self.description:
                raise SignalError(f"{error} {reference_note(self.description, self.hint)}") from None
            raise SignalError(
                "The decisions do not hold over the whole capture. Check that the light is steady, then "
                "signal.modulation and the SNR, or give the sent symbols as signal.reference."
            ) from None
