"""What all fits of one run share."""

from dataclasses import dataclass

from rxdsp.config.estimation import PpeSettings
from rxdsp.dsp.reference.pattern import Launch
from rxdsp.ppe.model.stability import Spectrum


@dataclass
class Measurement:
    """How the signal was launched, the part of its spectrum that is received, and the settings of the solve."""

    launch: Launch
    spectrum: Spectrum
    settings: PpeSettings

    @property
    def is_augmented(self) -> bool:
        """Whether the transceivers' linear terms and faults are fitted."""
        return self.settings.method == "augmented"

    @property
    def refines(self) -> bool:
        """Whether fits go on against the split-step."""
        return self.settings.refine and self.settings.method != "correlation"
