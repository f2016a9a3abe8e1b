"""When the spans are surveyed: where the config lacks their dispersion, or the captures contradict it."""

from dataclasses import dataclass, replace

import numpy as np

from rxdsp.errors import ConfigError
from rxdsp.link import dispersion_ps_nm
from rxdsp.monitor.state import Frame
from rxdsp.ppe.estimator import Estimator
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.solving import first_fit
from rxdsp.ppe.statistics.base import Sums
from rxdsp.ppe.survey.spans import Survey, survey_spans
from rxdsp.receiver.link_check import adds_up, check_total, may_be_other_fibre


@dataclass(frozen=True)
class Surveyor:
    """For the link of one `setup`."""

    setup: Setup

    def _total_ps_nm(self, frame: Frame) -> float:
        config = self.setup.config
        return dispersion_ps_nm(frame.beta2, config.signal.carrier_thz) - config.link.precompensation_ps_nm

    def check(self, own: Frame, run: Frame | None) -> None:
        """Raises CaptureError unless a capture's dispersion is that of the `run`. The first may still be surveyed."""
        link, baud_hz = self.setup.config.link, self.setup.config.signal.baud_hz
        if run is None:
            return
        check_total(link.with_dispersions(run.survey.ps_nm_km) if run.survey else link, self._total_ps_nm(own), baud_hz)

    def framed(self, estimator: Estimator, frame: Frame, sums: Sums) -> Frame:
        """With a new survey, unless the config's spans add up. Raises CaptureError if nothing explains the total."""
        link, baud_hz, total_ps_nm = self.setup.config.link, self.setup.config.signal.baud_hz, self._total_ps_nm(frame)
        if adds_up(link, total_ps_nm, baud_hz):
            return replace(frame, survey=None)
        survey = self.survey(estimator, frame, sums) or (frame.survey and replace(frame.survey, weight=sums.weight))
        if survey is None:
            check_total(link, total_ps_nm, baud_hz)
        return replace(frame, survey=survey)

    def survey(self, estimator: Estimator, frame: Frame, sums: Sums) -> Survey | None:
        """None if the data bear out none, or the sums cannot be solved on the axis."""
        config = self.setup.config
        if not may_be_other_fibre(config.link, self._total_ps_nm(frame)):
            return None
        try:
            fit = first_fit(estimator, sums, self.setup.axis(frame.band, frame.beta2))
            if fit.has_fixed_cells:
                return None
            if survey := survey_spans(estimator, fit, config.link, config.signal.carrier_thz, sums.weight):
                self.setup.surveyed_layout(frame.band, frame.beta2, survey)  # Its spans must take cells.
        except (ConfigError, np.linalg.LinAlgError):
            return None
        return survey
