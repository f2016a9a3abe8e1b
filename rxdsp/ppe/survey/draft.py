"""Spans from the link's whole length alone. The fall of each against its dispersion names its type."""

from dataclasses import dataclass

import numpy as np

from rxdsp.fibre_types import G655, TYPES, FibreType, beyond_1550_ps_nm_km
from rxdsp.ppe.fit.gauss_newton import ProfileFit
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.survey.marks import marks_near, stretches_of

# Of a length that follows from a type's usual dispersion, and from its usual loss.
BY_DISPERSION, BY_LOSS = 0.04, 0.1
SURE_SHARE = 0.1


@dataclass(frozen=True)
class Draft:
    """One span. Its fall `is_clear` if it is known well enough to name the type."""

    length_km: float
    ps_nm_km: float
    kind: FibreType
    is_clear: bool


def draft_spans(measurement: Measurement, fit: ProfileFit, carrier_thz: float) -> list[Draft]:
    """From a `fit` on the axis. The lengths add up to the link's, each giving way as far as it is unsure."""
    marks = marks_near(measurement, fit, stretches_of(fit, carrier_thz).edges(), carrier_thz)
    if not marks.is_marked.all():
        edges = np.rint(marks.ps_nm[marks.is_marked] / marks.ps_nm[-1] * fit.layout.size)
        marks = marks_near(measurement, fit, np.unique(edges).astype(int).tolist(), carrier_thz)
    ps_nm, falls, offset = (
        np.diff(marks.ps_nm),
        np.maximum(marks.db_per_ps_nm[1:], 1e-4),
        beyond_1550_ps_nm_km(carrier_thz),
    )
    usual = np.array([one.db_per_km / (one.ps_nm_km + offset) for one in TYPES])
    kinds = [TYPES[k] for k in np.argmin(abs(np.log(np.outer(falls, 1 / abs(usual)))), axis=1)]
    # G.655 comes with any of several dispersions, so its loss says more of its length.
    by_loss = np.array([kind is G655 for kind in kinds])
    lengths_km = np.where(by_loss, ps_nm * falls / G655.db_per_km, ps_nm / [kind.ps_nm_km + offset for kind in kinds])
    give = lengths_km * np.where(by_loss, BY_LOSS, BY_DISPERSION) ** 2
    lengths_km *= np.exp(
        np.log(fit.layout.edges_km[-1] / lengths_km.sum()) * give * lengths_km.sum() / (give @ lengths_km)
    )
    lengths_km *= fit.layout.edges_km[-1] / lengths_km.sum()
    is_clear = marks.sigmas_db_per_ps_nm[1:] < SURE_SHARE * falls
    return [
        Draft(*row)
        for row in zip(lengths_km.tolist(), (ps_nm / lengths_km).tolist(), kinds, is_clear.tolist(), strict=True)
    ]
