"""Stretches of a dispersion-compensated link that look alike.

A place shows in the nonlinear interference only by the dispersion that has accumulated up to it. Where that comes
twice, the two places share a column of G, and only the sum of their gamma P / |D| is measured. They are "tied".
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.model.fibre import DATASHEET_SHARE, Fibre
from rxdsp.ppe.model.layout import USUAL_DB_PER_KM, Layout

# Dispersion-compensating fibre loses this much per km, and is launched so far below the other spans.
DCF_DB_PER_KM, DCF_BELOW_DB = 0.5, 8.0
# Of the regularisation that tied cells need, against the largest eigenvalue of G'G. Weaker modes than this magnify
# small errors of the model: on simulated links, 1e-4 gives the same figures, and 1e-5 does not.
TIED_STRENGTH = 1e-3


def has_ties(fibre: Fibre) -> bool:
    """Whether the dispersion changes its sign along the link."""
    return bool(np.any(fibre.beta2_per_km > 0) and np.any(fibre.beta2_per_km < 0))


@dataclass(frozen=True)
class Ties:
    """What a link model must know of a link that has some.

    spans        (spans, spans): whether two share some accumulated dispersion. Each does so with itself
    ends_km      where the tied stretches begin and end
    is_dcf       for each span: whether it has more than twice the dispersion per km of the longest one
    """

    spans: Array
    ends_km: Array
    is_dcf: Array

    @classmethod
    def of(cls, fibre: Fibre) -> "Ties | None":
        if not has_ties(fibre):
            return None
        low, high = np.sort([fibre.beta2[1:], fibre.beta2[:-1]], axis=0)
        spans = (np.maximum.outer(low, low) < np.minimum.outer(high, high)) | np.eye(len(low), dtype=bool)
        return cls(spans, np.concatenate(tied_stretches(fibre), axis=None), relative_dispersion(fibre) > 2)


def relative_dispersion(fibre: Fibre) -> Array:
    """The size of each span's dispersion per km, over that of the longest span."""
    per_km = abs(fibre.beta2_per_km) + 1e-9
    return np.asarray(per_km / per_km[np.argmax(np.diff(fibre.ends_km))])


def tied_stretches(fibre: Fibre) -> list[list[tuple[float, float]]]:
    """Groups of stretches, each from km to km, that all run over the same range of accumulated dispersion."""
    groups, ends = [], list(zip(fibre.ends_km, fibre.beta2, strict=True))
    for low, high in pairwise(np.unique(np.round(fibre.beta2, 6)) if has_ties(fibre) else ()):
        group = []
        for (start_km, first), (end_km, last) in pairwise(ends):
            if min(first, last) < (low + high) / 2 < max(first, last):
                near, far = sorted(start_km + (end_km - start_km) * (b - first) / (last - first) for b in (low, high))
                group.append((float(max(near, start_km)), float(min(far, end_km))))
        groups += [group] if len(group) > 1 else []
    return sorted(groups)


def tied_extents(fibre: Fibre) -> list[tuple[float, float]]:
    """From km to km: each run of the link within which a change of the signal may be mistaken for one elsewhere."""
    extents = list[tuple[float, float]]()
    for near, far in sorted((group[0][0], group[-1][1]) for group in tied_stretches(fibre)):
        if extents and near <= extents[-1][1]:
            near, far = extents[-1][0], max(far, extents.pop()[1])
        extents.append((near, far))
    return extents


def is_tied(fibre: Fibre, edges_km: Array) -> Array:
    """For each cell between `edges_km`, whether some of it is tied to another place."""
    tied = np.zeros(len(edges_km) - 1, bool)
    for near, far in (stretch for group in tied_stretches(fibre) for stretch in group):
        tied |= (edges_km[1:] > near + 1e-3) & (edges_km[:-1] < far - 1e-3)
    return tied


def as_usually_shared(layout: Layout, power_mw: Array, blur: Array) -> Array:
    """A regularised profile p, with the sums over tied cells shared among them as a usual link would: p + (1 - B) u.

    B is the solve's `blur`, which by itself shares them evenly. u is a link of like spans at the level that fits p.
    """
    fibre, ties = layout.fibre, Ties.of(layout.fibre)
    if ties is None:
        return power_mw
    span = fibre.span_of(layout.z_km)
    into_km, is_dcf = layout.z_km - np.array(fibre.ends_km)[span], ties.is_dcf[span]
    usual = 10 ** (-np.where(is_dcf, DCF_BELOW_DB + DCF_DB_PER_KM * into_km, USUAL_DB_PER_KM * into_km) / 10)
    seen, weight = blur @ usual, layout.phase_per_mw(1)
    return np.asarray(power_mw + (usual - seen) * (weight @ power_mw) / (weight @ seen))


def end_errors_km(fibre: Fibre) -> Array:
    """How far the start and the end of each span may show from their places: (spans, 2).

    Each span's dispersion is off by DATASHEET_SHARE, and their sum is measured. With the variances a of all ahead of
    an end and b of all behind it, the dispersion up to that end has the variance a b / (a + b). What was measured
    beyond the config's sum may lie anywhere, as in a patch fibre.
    """
    variances = np.r_[0, np.cumsum((DATASHEET_SHARE * np.diff(fibre.beta2)) ** 2)]
    sigmas_ps2 = np.sqrt(variances * (1 - variances / variances[-1]) + fibre.spare_beta2**2 / 3)
    return np.asarray(np.c_[sigmas_ps2[:-1], sigmas_ps2[1:]] / (abs(fibre.beta2_per_km[:, None]) + 1e-3))


def unfolded(fibre: Fibre) -> Fibre:
    """The same spans, with all their dispersions of one sign. Its cells are told apart as well as untied ones are."""
    if not has_ties(fibre):
        return fibre
    return replace(fibre, beta2=tuple((-np.r_[0, np.cumsum(abs(np.diff(fibre.beta2)))]).tolist()))
