"""Finding PMD and PDL. The receiver undoes their product, and only the nonlinear light tells where each lies."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.finders.residual import MIN_GAIN, NOTHING, Proposal, Quadratic, Residual
from rxdsp.ppe.link.parts import LinkPart
from rxdsp.ppe.link.polarisation import Pdl, Vector, Waveplate

PROBE_SYMBOLS, PROBE_DB = 0.01, 0.1
PDL_SIGMA_DB, ONE_AXIS = 3.0, 0.7
# An element that mostly undoes another must add this share of what they explain.
CANCELLING_SHARE = 0.1
# The mean DGD of the whole link, in symbols, from which the likeliest is taken.
DGD_SYMBOLS = np.geomspace(0.003, 3, 31)


def _vector(values: Array) -> Vector:
    x, y, z = values.tolist()
    return x, y, z


def _at_each_start(residual: Residual, kind: Callable[[float, Vector], LinkPart], step: float) -> Quadratic:
    """For a part of this kind at the start of each section. The unknowns are (sections, 3), flattened."""
    slopes = residual.slopes([kind(0.0, _vector(step * axis)) for axis in np.eye(3)], step)
    sections = slopes.shape[1]
    onward = np.einsum("ij,ts->itsj", np.eye(3), np.tri(sections)).reshape(3 * sections, -1)
    return residual.quadratic(slopes.reshape(-1, *slopes.shape[2:])).through(onward)


def _held(residual: Residual, vectors: Sequence[tuple[float, Vector]]) -> Array:
    """The `vectors`, each with its place, as unknowns of `_at_each_start`."""
    held = np.zeros((len(residual.starts_km), 3))
    for z_km, vector in vectors:
        held[np.argmin(abs(residual.starts_km - z_km))] += vector
    return held.ravel()


def find_pmd(residual: Residual) -> Proposal:
    """A waveplate for each section. Their prior is a random walk along the link, of the likeliest strength."""
    if not residual.is_misfit or residual.launched.shape[1] == 1:
        return NOTHING
    symbol_ps, edges_km = 1e12 / residual.columns.grid.baud_hz, np.r_[residual.starts_km, residual.layout.edges_km[-1]]
    change = _at_each_start(residual, Waveplate, PROBE_SYMBOLS * symbol_ps)
    held = _held(residual, [(p.z_km, p.dgd_ps) for p in residual.layout.fibre.parts if isinstance(p, Waveplate)])
    # A plate stands for the fibre between the middles of two sections.
    shares = np.repeat(np.diff(np.r_[0, (edges_km[1:] + edges_km[:-1]) / 2]), 3) / (3 * edges_km[-1])
    whole, tried = change.from_zero(held), []
    for sigmas_ps in np.outer(DGD_SYMBOLS * symbol_ps, np.sqrt(shares)):
        values = whole.best(sigmas_ps)
        occam = np.linalg.slogdet(np.eye(len(held)) + whole.normal * np.outer(sigmas_ps, sigmas_ps))[1]
        tried.append((float(whole.gradient @ values - occam), values))
    evidence, values = max(tried, key=lambda pair: pair[0])
    moved = (held + residual.stride * (values - held)).reshape(-1, 3)
    plates = (Waveplate(float(z_km), _vector(vector)) for z_km, vector in zip(residual.starts_km, moved, strict=True))
    return Proposal(tuple(plates), change.gain(values - held) if held.any() else evidence)


def _elements(whole: Quadratic, places: Sequence[int]) -> tuple[float, Array]:
    """The fall in chi-square, and the unknowns, with elements at the starts of these sections alone."""
    chosen = np.eye(len(whole.normal))[:, [3 * place + axis for place in places for axis in range(3)]]
    values = chosen @ whole.through(chosen).best(PDL_SIGMA_DB)
    return whole.gain(values), values


def _with_best(whole: Quadratic, places: Sequence[int]) -> list[int]:
    """`places` and the best further one, if there is any left."""
    trials = [[*places, place] for place in range(len(whole.normal) // 3) if place not in places]
    return max(trials, key=lambda trial: _elements(whole, trial)[0], default=list(places))


def _without_cancelling(whole: Quadratic, places: list[int]) -> list[int]:
    """Less each element that mostly undoes its larger neighbour, if the others explain nearly as much.

    In a dim stretch, such a pair grows large on any error of the model, and would misread all power behind it.
    """
    gain, values = _elements(whole, places)
    vectors_db = values.reshape(-1, 3)
    for pair in pairwise(places):
        sizes = np.linalg.norm(vectors_db[list(pair)], axis=1)
        others = [place for place in places if place != pair[sizes.argmin()]]
        is_opposite = vectors_db[pair[0]] @ vectors_db[pair[1]] < -ONE_AXIS * sizes.prod()
        if is_opposite and _elements(whole, others)[0] > (1 - CANCELLING_SHARE) * gain:
            return _without_cancelling(whole, others)
    return places


def find_pdl(residual: Residual) -> Proposal:
    """As few elements as explain it: the best is added while it earns its place, and the others may then move."""
    if not residual.is_misfit or residual.launched.shape[1] == 1:
        return NOTHING
    change = _at_each_start(residual, Pdl, PROBE_DB)
    held = _held(residual, [(p.z_km, p.pdl_db) for p in residual.layout.fibre.parts if isinstance(p, Pdl)])
    whole, places = change.from_zero(held), list[int]()
    while _elements(whole, trial := _with_best(whole, places))[0] > _elements(whole, places)[0] + MIN_GAIN / 2:
        for _ in trial:
            trial = _with_best(whole, trial[1:])
        places = trial
    places = _without_cancelling(whole, sorted(places))
    values = _elements(whole, places)[1]
    elements = _merged(residual, sorted(places), values.reshape(-1, 3))
    if all(element.z_km in residual.starts_km for element in elements):
        values = _held(residual, [(element.z_km, element.pdl_db) for element in elements])
    return Proposal(tuple(elements), change.gain(values - held))


def _merged(residual: Residual, places: Sequence[int], vectors_db: Array) -> list[Pdl]:
    """Two on one axis at the two ends of a section are one element inside it, which gets the nearest cell edge."""
    edges_km, elements = residual.layout.edges_km, list[Pdl]()
    for before, place in zip([-2, *places], places, strict=False):
        z_km, vector = residual.starts_km[place], vectors_db[place]
        last = np.array(elements[-1].pdl_db) if place == before + 1 else np.zeros(3)
        sizes = np.linalg.norm([last, vector], axis=1)
        if last @ vector > ONE_AXIS * sizes.prod():
            z_km, vector = np.average([elements.pop().z_km, z_km], weights=sizes), last + vector
        elements.append(Pdl(float(edges_km[np.argmin(abs(edges_km - z_km))]), _vector(vector)))
    return elements
