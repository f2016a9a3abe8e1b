"""The dispersion of spans whose lengths are known: each one's share of the total, over its length."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rxdsp.config.optics import Link
from rxdsp.fibre_types import type_of
from rxdsp.link import Array
from rxdsp.ppe.fit.gauss_newton import ProfileFit
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.survey.marks import Marks, marks_near, stretches_of

# Of a span that shares its dispersion with a neighbour, since nothing marks the end between them.
UNMARKED_SIGMA_PS_NM_KM = 2.0
# A span that is this far from its listed dispersion is of another fibre: no datasheet is so wrong.
OTHER_PS_NM_KM = 1.5
SURE_DB_PER_KM = 0.02


@dataclass(frozen=True)
class Survey:
    """The dispersion of each configured span, with its sigma, from sums of that `weight`."""

    ps_nm_km: tuple[float, ...]
    sigmas_ps_nm_km: tuple[float, ...]
    weight: float

    def contradicts(self, link: Link) -> list[int]:
        """The spans that are clearly not of the fibre that the config lists."""
        rows = enumerate(zip(link.spans, self.ps_nm_km, self.sigmas_ps_nm_km, strict=True))
        return [
            k
            for k, (span, ps_nm_km, sigma) in rows
            if span.dispersion_ps_nm_km and abs(ps_nm_km - span.dispersion_ps_nm_km) > max(OTHER_PS_NM_KM, 4 * sigma)
        ]


def _shared_out(link: Link, marks: Marks) -> tuple[Array, Array]:
    """Between two marks, listed dispersions stay if others can take the rest, and else all keep their ratios."""
    lengths_km = np.array([span.length_km for span in link.spans])
    ps_nm_km = np.array([span.expected_ps_nm_km for span in link.spans])
    is_free, sigmas = np.array([span.dispersion_ps_nm_km is None for span in link.spans]), np.zeros(len(lengths_km))
    ends, errors = marks.ps_nm[marks.is_listed], marks.sigmas_ps_nm[marks.is_listed]
    for first, last in pairwise(np.flatnonzero(marks.is_marked[marks.is_listed])):
        total, group = ends[last] - ends[first], np.isin(np.arange(len(lengths_km)), range(first, last))
        listed = ps_nm_km @ (lengths_km * (group & ~is_free))
        moved = group & is_free if (group & is_free).any() and listed < 0.95 * total else group
        ps_nm_km[moved] *= (total - ps_nm_km @ (lengths_km * (group & ~moved))) / (ps_nm_km @ (lengths_km * moved))
        sigmas[group] = np.hypot(errors[first], errors[last]) / lengths_km[moved].sum()
        sigmas[moved] += UNMARKED_SIGMA_PS_NM_KM * (moved.sum() > 1)
    return ps_nm_km, sigmas


def _is_borne_out(survey: Survey, link: Link, marks: Marks, carrier_thz: float) -> bool:
    """Whether the records are wrong about the fibre, and not about the lengths. The loss per km is the witness."""
    if not (marks.is_listed.all() and (wrong := survey.contradicts(link))):
        return False
    for k in wrong:
        kind = type_of(survey.ps_nm_km[k], carrier_thz, survey.sigmas_ps_nm_km[k])
        (low, high), listed = kind.range_db_per_km, type_of(link.spans[k].expected_ps_nm_km, carrier_thz)
        db_per_km, sigma = survey.ps_nm_km[k] * np.array([marks.db_per_ps_nm[k + 1], marks.sigmas_db_per_ps_nm[k + 1]])
        if kind is listed or not (low < db_per_km < high and sigma < SURE_DB_PER_KM):
            return False
    return bool(marks.is_marked.all())


def survey_spans(
    measurement: Measurement, fit: ProfileFit, link: Link, carrier_thz: float, weight: float
) -> Survey | None:
    """From a `fit` on the axis. If the `link` lists every dispersion, None unless the data clearly show other fibre."""
    if fit.layout.size < len(link.spans):
        return None
    marks = marks_near(measurement, fit, stretches_of(fit, carrier_thz).edges_of(link.spans), carrier_thz)
    ps_nm_km, sigmas = _shared_out(link, marks)
    survey = Survey(tuple(ps_nm_km.tolist()), tuple(sigmas.tolist()), weight)
    return survey if link.lacks_dispersion or _is_borne_out(survey, link, marks, carrier_thz) else None
