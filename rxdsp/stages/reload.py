"""Puts the dispersion back, which gives the perturbation as it left the fibre: the paper's A1[L].

A repeating pattern is first folded onto one period, so that everything from here on costs the same for a capture
of any length. Other traffic passes as it is: reloading both it and every column of G would change no inner product.
"""

from functools import lru_cache

from rxdsp.config import Config
from rxdsp.dsp import fourier
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.sums.folded import fold_perturbation
from rxdsp.receiver.handovers import FoldedPerturbation, RecoveredCapture, ReloadedCapture
from rxdsp.stages.base import TypedStage


class Reload(TypedStage[RecoveredCapture, ReloadedCapture]):
    takes = RecoveredCapture

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._folds = lru_cache(1)(lambda reference: Setup(config, reference).folds)

    def apply(self, capture: RecoveredCapture) -> ReloadedCapture:
        field, folded, sent = None, None, capture.sent
        if not self.config.link.spans:
            sent = sent.without_arrays()
        elif sent.symbols is None and self._folds(reference := sent.reference(self.signal)):
            total, counts, noise = fold_perturbation(capture.field, capture.start, reference.waveform(sent.launch))
            spectrum = fourier.fft(total, overwrite_x=True)
            spectrum *= reference.fibre(capture.conditions.beta2_ps2, self.beta3_ps3)
            folded = FoldedPerturbation(spectrum, counts, noise)
        else:
            field = capture.field
        return ReloadedCapture(folded, field, capture.start, sent, capture.conditions, capture.quality, capture.plots)
