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

    `doubts` are warnings by kind. Blind mode has the last two fields, and lacks the two before them.
    """

    wiring: list[int]
    conjugate_pattern: bool
    pattern_delay_symbols: float
    gain_db: list[float]
    skew_ps: list[float]
    quadrature_deg: list[float]
    clipped_fraction: float
    clock_ppm: float
    dgd_ps: float
    offset_hz: float
    linewidth_hz: float
    phase_window_symbols: int
    symbols: int
    dispersion_ps_nm: float
    snr_db: list[float]
    transmitter: IqFaults
    iq_faults_mixed: bool
    doubts: dict[str, str]
    reference: str | None
    unexplained: list[float] | None
    symbol_error_rate: float | None
    traffic_fraction: float | None

    def to_dict(self) -> dict[str, Any]:
        """As the result files have them, with no key for what is None."""
        return to_packet(self).meta
