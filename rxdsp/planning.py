"""A run's cells, refusals and reach, from its config alone."""

import math

from rxdsp.config import Config
from rxdsp.errors import CaptureError, ConfigError
from rxdsp.formats.reference_files import reference_files
from rxdsp.ppe import plan
from rxdsp.ppe.model.layout import USUAL_DB_PER_KM, Layout
from rxdsp.ppe.setup import Setup
from rxdsp.receiver.planned import PlannedCapture, planned_conditions
from rxdsp.receiver.references import check_decidable, shared_readings
from rxdsp.sources.files import with_stated_kind
from rxdsp.sources.planned import capture_size

USUAL_SYMBOLS, USUAL_SHAPING_NU = 1_000_000, 0.025


class Plan:
    """Captures are as the config's source gives them, unless their `symbols` or `polarisations` are given.

    It raises ConfigError wherever a run would be refused. The pattern counts if its file is there already.
    """

    def __init__(self, config: Config, symbols: int | None = None, polarisations: int | None = None) -> None:
        if not config.link.spans:
            raise ConfigError("The config lists no spans, so there is nothing to plan. Add [[link.spans]].")
        config = with_stated_kind(config, ())
        signal, holds_symbols, size = config.signal, config.capture.holds_symbols, capture_size(config)
        check_decidable(signal)
        readings = None if signal.blind or holds_symbols or not reference_files(signal) else shared_readings(signal)
        self.setup = Setup(config, readings.reference(readings.likeliest) if readings else None)
        rate_hz = size.rate_hz or 1e9 * (config.capture.sample_rate_gsps or 2 * signal.baud_gbd)
        rate_hz = signal.baud_hz if holds_symbols else rate_hz
        self.capture = PlannedCapture(
            symbols or (round(size.points * signal.baud_hz / rate_hz) if size.points else USUAL_SYMBOLS),
            rate_hz,
            polarisations or signal.polarisations or size.polarisations or 2,
            size.bytes_per_sample or (4 if holds_symbols else 1),
        )
        self._band = round(rate_hz / (2 * signal.baud_hz), 3)
        self.spectrum = self.setup.spectrum(self._band)

    def layout(self) -> Layout:
        """The run's cells."""
        layout = self.setup.layout(self._band)
        self.setup.check_memory()
        return layout.sloped()

    def warnings(self) -> list[str]:
        """Those that a run gives at any launch power."""
        return self.setup.memory_doubts(self.layout())

    def forecast(
        self, launch_dbm: float, snr_db: float, db_per_km: float = USUAL_DB_PER_KM, shaping_nu: float = USUAL_SHAPING_NU
    ) -> tuple[plan.Forecast, float]:
        """For that linear SNR. Also the SNR in dB with the fibre's distortion."""
        layout, spectrum, noise = self.layout(), self.spectrum, 10 ** (-snr_db / 10)
        link = plan.healthy_link(layout, launch_dbm, db_per_km)
        nonlinear = plan.nonlinear_share(layout, spectrum, link, self.capture.polarisations)
        try:
            given = planned_conditions(self.setup, layout, spectrum, self.capture, noise, nonlinear, shaping_nu)
        except CaptureError as error:
            raise ConfigError(f"A run would refuse these captures. {error}") from None
        return plan.forecast(self.setup, layout, spectrum, link, given), -10 * math.log10(noise + nonlinear)
