"""How good a capture's decisions are."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from statistics import fmean


@dataclass(frozen=True)
class DecisionQuality:
    """The symbol error rate that hard decisions would have, and what soft ones do to a measurement.

    In the symbols of soft.py, `hidden_share` is the mean slope of s, and `kerr_share` is 1 / a^2. Noise against the
    reference u reads high by `noise_gain` in power.
    """

    error_rate: float
    hidden_share: float
    kerr_share: float
    noise_gain: float

    @property
    def restored_noise_gain(self) -> float:
        """As `noise_gain`, once the perturbation has also been restored for `kerr_share`."""
        return float(self.noise_gain / self.kerr_share**1.5)

    @classmethod
    def mean(cls, each: Sequence["DecisionQuality"]) -> "DecisionQuality":
        return cls(*map(fmean, zip(*map(astuple, each), strict=True)))
