"""What the receiver reports of a capture. docs/results.md explains each field, and docs/conventions.md the signs."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rxdsp.dsp.frontend.lanes import Pair, wiring_of
from rxdsp.dsp.frontend.samples import Levels
from rxdsp.dsp.recovery.iq_faults import IqFaults
from rxdsp.dsp.reference.pattern import Launch
from rxdsp.packet import to_packet


@dataclass(frozen=True)
class FrontEndFindings:
    """What the first lock showed. Lists have one value per scope channel, but `quadrature_deg` per polarisation."""

    wiring: list[int]
    conjugate_pattern: bool
    pattern_delay_symbols: float
    gain_db: list[float]
    skew_ps: list[float]
    quadrature_deg: list[float]
    clipped_fraction: float

    @classmethod
    def of(cls, levels: Levels, pairs: tuple[Pair, ...], launch: Launch) -> "FrontEndFindings":
        """The corrections that resampling applies, in the user's units. Gains are against the first channel."""
        skew_ps = np.zeros(len(levels.rms))
        for pair in pairs:
            skew_ps[[pair.i, pair.q]] = pair.delay_s * 1e12, (pair.delay_s + pair.skew_s) * 1e12
        return cls(
            wiring=wiring_of(pairs),
            conjugate_pattern=launch.conjugate[0],
            pattern_delay_symbols=launch.delay_symbols,
            gain_db=(20 * np.log10(levels.rms / levels.rms[0])).tolist(),
            skew_ps=skew_ps.tolist(),
            quadrature_deg=[math.degrees(pair.quadrature_rad * pair.sign) for pair in pairs],
            clipped_fraction=levels.clipped_fraction,
        )

    @property
    def imbalance(self) -> float:
        """(X - Y) / (X + Y) for the powers of the two pairs of channels. It is 0 with one pair."""
        powers, is_x = 10 ** (np.array(self.gain_db) / 10), np.abs(self.wiring) <= 2
        return 0.0 if is_x.all() else float(powers @ np.where(is_x, 1, -1) / powers.sum())

    def mirrored(self) -> "FrontEndFindings":
        """Those of the conjugate field, in which I and Q have changed places."""
        return replace(
            self,
            wiring=[lane + (1 if lane % 2 else -1) for lane in self.wiring],
            conjugate_pattern=not self.conjugate_pattern,
            quadrature_deg=[-angle for angle in self.quadrature_deg],
        )


@dataclass(frozen=True)
class Findings:
    """A line of captures.jsonl, and `receiver` in profile.json. The fields' names are those files' keys.

    `doubts` are warnings by kind. What a receiver does not measure is None: equalised symbols show no front end.
    """

    conjugate_pattern: bool
    pattern_delay_symbols: float
    symbols: int
    snr_db: list[float]
    transmitter: IqFaults
    doubts: dict[str, str]
    wiring: list[int] | None = None
    gain_db: list[float] | None = None
    skew_ps: list[float] | None = None
    quadrature_deg: list[float] | None = None
    clipped_fraction: float | None = None
    clock_ppm: float | None = None
    dgd_ps: float | None = None
    offset_hz: float | None = None
    linewidth_hz: float | None = None
    phase_window_symbols: int | None = None
    dispersion_ps_nm: float | None = None
    iq_faults_mixed: bool | None = None
    conjugate_symbols: bool | None = None
    reference: str | None = None
    unexplained: list[float] | None = None
    symbol_error_rate: float | None = None
    traffic_fraction: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """As the result files have them, with no key for what is None."""
        return to_packet(self).meta
