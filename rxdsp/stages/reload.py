"""Puts the dispersion back, which gives the perturbation as it left the fibre: the paper's A1[L].

A repeating pattern is first folded onto one period, so that everything from here on costs the same for a capture
of any length. Other traffic becomes an observation as it is: reloading it and every column of G would change no
inner product.
"""

from functools import lru_cache

from rxdsp.config import Config
from rxdsp.dsp import fourier
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.statistics.folded import fold_perturbation
from rxdsp.receiver.handovers import FoldedPerturbation, ObservedCapture, RecoveredCapture
from rxdsp.receiver.observing import observation_of
from rxdsp.stages.base import TypedStage


class Reload(TypedStage[RecoveredCapture, ObservedCapture]):
    takes = RecoveredCapture

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._folds = lru_cache(1)(lambda reference: Setup(config, reference).folds)

    def apply(self, capture: RecoveredCapture) -> ObservedCapture:
        sent, has_spans = capture.sent, bool(self.config.link.spans)
        folded = self._folded(capture) if has_spans and sent.symbols is None else None
        observation = observation_of(self.config, capture) if has_spans and not folded else None
        return ObservedCapture(
            folded, observation, sent.launch, sent.rows, capture.conditions, capture.quality, capture.plots
        )

    def _folded(self, capture: RecoveredCapture) -> FoldedPerturbation | None:
        """None if the shared reference is streamed."""
        if not self._folds(reference := capture.sent.reference(self.signal)):
            return None
        total, counts, noise = fold_perturbation(capture.field, capture.start, reference.waveform(capture.sent.launch))
        spectrum = fourier.fft(total, overwrite_x=True)
        spectrum *= reference.fibre(capture.conditions.beta2_ps2, self.beta3_ps3)
        return FoldedPerturbation(spectrum, counts, noise)
