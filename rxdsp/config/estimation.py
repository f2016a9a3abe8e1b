"""Settings of the receiver, the estimator and the watch for change."""

from typing import Literal

from pydantic import Field, field_validator

from rxdsp.config.base import ConfigPath, Section

MAX_CELLS = 2500
MIN_SAMPLE_SYMBOLS = 1 << 12
# In GB, where ppe.memory_gb is left out: the limit, and how much of that a pattern's G and its working arrays may take.
DEFAULT_MEMORY_GB, DEFAULT_FOLDING_GB = 6.0, 3.0


class ReceiverSettings(Section):
    """Whatever is left out is measured on each capture. Lists go by scope channel; `quadrature_deg` is X, Y."""

    wiring: tuple[int, ...] | None = None
    gain_db: tuple[float, ...] | None = None
    skew_ps: tuple[float, ...] | None = None
    quadrature_deg: tuple[float, ...] | None = None
    phase_window_symbols: int | None = Field(None, ge=32, le=1 << 17)
    max_symbol_error_rate: float = Field(0.25, gt=0, le=0.25)

    @field_validator("wiring")
    @classmethod
    def _each_lane_once(cls, value: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if value is not None and sorted(map(abs, value)) not in ([1, 2], [1, 2, 3, 4]):
            raise ValueError("name each lane once (1 XI, 2 XQ, 3 YI, 4 YQ; negative if inverted), as in [2, 1, 3, -4]")
        return value


class PpeSettings(Section):
    step_km: float | None = Field(None, gt=0)
    method: Literal["augmented", "least-squares", "correlation"] = "augmented"
    refine: bool = True
    regularisation: Literal["none", "tikhonov", "tsvd"] = "none"
    regularisation_strength: float = Field(1e-3, gt=0, lt=1)
    false_alarm_rate: float = Field(1e-3, gt=0, le=0.2)
    memory_gb: float | None = Field(None, gt=0)
    # Enough to place a -20 dB echo or a 1.5 dB PDL at an SNR of 17 dB. The final fit's time grows with it.
    sample_symbols: int = Field(1 << 18, ge=MIN_SAMPLE_SYMBOLS)

    @property
    def limit_gb(self) -> float:
        """For all of the estimator's arrays."""
        return self.memory_gb or DEFAULT_MEMORY_GB

    @property
    def folding_limit_gb(self) -> float:
        """A pattern that needs more is streamed, and not folded."""
        return self.memory_gb or DEFAULT_FOLDING_GB


class WatchSettings(Section):
    average: Literal["cumulative", "window", "exponential"] = "cumulative"
    captures: int = Field(16, ge=1, le=1000)
    restart_on_change: bool = True
    min_change_db: float = Field(0.2, gt=0)
    baseline: ConfigPath | None = None
