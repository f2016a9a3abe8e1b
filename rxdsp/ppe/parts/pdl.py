"""PDL. The receiver undoes the product of all elements, and only the nonlinear light tells where each lies.

Behind the Jones matrix M the Kerr term is (u' M'M u) u, and M'M = s0 (1 + t . sigma). So the light is linear in each
section's Stokes vector t, which jumps at each element. All captures share the places, and each may have its own jumps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import ClassVar

import numpy as np
from scipy.spatial.transform import Rotation

from rxdsp.dsp.recovery.jones import PAULI
from rxdsp.link import Array
from rxdsp.ppe.model.layout import NEPERS_PER_DB
from rxdsp.ppe.model.part import LinkPart, mixed
from rxdsp.ppe.parts.pmd import Waveplate
from rxdsp.ppe.parts.tools.looks import Looks
from rxdsp.ppe.parts.tools.place import POINTS_PER_CELL, Gauged, Scan, zoomed
from rxdsp.ppe.parts.tools.residual import MIN_GAIN, NOTHING, Proposal, Quadratic, Residual
from rxdsp.ppe.parts.tools.stokes import Vector, at_each_start, held_vectors, size_and_axis, stokes_vector

SEARCH_PROBE_DB = 0.1
PDL_SIGMA_DB, ONE_AXIS = 3.0, 0.7
# An element that mostly undoes another must add this share of what they explain.
CANCELLING_SHARE = 0.1
PROBE_DB, JUMP_SIGMA = 3.0, 0.3
PROBE_TILT = float(np.tanh(NEPERS_PER_DB * PROBE_DB / 2))
MAX_ELEMENTS, MIN_APART_CELLS = 8, 2
# What the model lacks leaves up to this share of the elements' chi-square, and this share of their size.
MIN_SHARE, SIZE_ERROR = 0.001, 0.03
# PMD leaves more: this share of the chi-square of all that drifts, and this share of an element's for each unit by
# which it turns that element's axis away over the link.
DRIFT_SHARE, TURNED_SHARE = 0.02, 0.1
# Two jumps that leave less than this share of the larger one's square mostly undo each other. One element that the
# model has slightly wrong looks so too, so the second must add CANCELLING_SHARE of what the first explains.
CANCELLING = 0.5
# From this fall in chi-square on, an unlisted element widens the sigmas of the others. Noise seldom reaches it.
RIVAL_GAIN = 23.0
MIN_DB, MIN_SIGMAS = 0.1, 4.0
# Of a steady element's square at the launch. One that lies so much along X and Y is the transmitter's imbalance.
ALONG_X = 0.8
# Steps twice as long still give the light in the signal's band, which is enough for a first look.
LOOK_FINER = 0.7


@dataclass(frozen=True)
class Pdl(LinkPart):
    """exp(a . sigma) with |a| = ln(10) |`pdl_db`| / 40, scaled so that unpolarised light keeps its power."""

    pdl_db: Vector

    POLARISES: ClassVar[bool] = True

    @property
    def matrix(self) -> Array:
        """The Jones matrix, (2, 2)."""
        pdl_db, axis = size_and_axis(self.pdl_db)
        a = np.log(10) * pdl_db / 40
        return np.asarray((np.cosh(a) * np.eye(2) + np.sinh(a) * axis) / np.sqrt(np.cosh(2 * a)), np.complex64)

    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        return mixed(self.matrix[..., None], spectrum)

    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        return mixed(np.linalg.inv(self.matrix)[..., None], spectrum)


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
    change = at_each_start(residual, Pdl, SEARCH_PROBE_DB)
    held = held_vectors(residual, [(p.z_km, p.pdl_db) for p in residual.layout.fibre.parts if isinstance(p, Pdl)])
    whole, places = change.from_zero(held), list[int]()
    while _elements(whole, trial := _with_best(whole, places))[0] > _elements(whole, places)[0] + MIN_GAIN / 2:
        for _ in trial:
            trial = _with_best(whole, trial[1:])
        places = trial
    places = _without_cancelling(whole, sorted(places))
    values = _elements(whole, places)[1]
    elements = _merged(residual, sorted(places), values.reshape(-1, 3))
    if all(element.z_km in residual.starts_km for element in elements):
        values = held_vectors(residual, [(element.z_km, element.pdl_db) for element in elements])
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
        elements.append(Pdl(float(edges_km[np.argmin(abs(edges_km - z_km))]), stokes_vector(vector)))
    return elements


def size_db(before: Array, after: Array) -> Array:
    """The PDL between two places, from their t (..., 3): the ratio of the eigenvalues of inv(M'M) M'M.

    It is exp(2 a), with cosh a = (1 - t1 . t2) / root((1 - t1^2)(1 - t2^2)), as for two Lorentz boosts.
    """
    lengths = np.maximum((1 - np.sum(before**2, axis=-1)) * (1 - np.sum(after**2, axis=-1)), 1e-4)
    return np.asarray(
        2 * np.arccosh(np.maximum((1 - np.sum(before * after, axis=-1)) / np.sqrt(lengths), 1)) / NEPERS_PER_DB
    )


def _stokes(elements: Sequence[Pdl]) -> tuple[Array, Array]:
    """s0 and t behind none, one, ... and all of the `elements`."""
    matrices = [np.eye(2)]
    for element in elements:
        matrices.append(element.matrix @ matrices[-1])
    squares = np.array([matrix.conj().T @ matrix for matrix in matrices])
    power = np.einsum("eii->e", squares).real / 2
    return power, np.einsum("sij,eji->es", PAULI, squares).real / (2 * power[:, None])


def _kept_axes(residual: Residual) -> Array:
    """What is left of a vector from one section in another, (from, to, 3, 3): PMD turns it with the frequency."""
    f_thz = np.linspace(-0.44, 0.44, 9) * residual.columns.grid.baud_hz * 1e-12
    turns = np.tile(np.eye(3), (len(residual.starts_km), len(f_thz), 1, 1))
    for part in residual.layout.fibre.parts:
        if isinstance(part, Waveplate):
            behind = residual.starts_km >= part.z_km - 1e-6
            turns[behind] = Rotation.from_rotvec(2 * np.pi * np.outer(f_thz, part.dgd_ps)).as_matrix() @ turns[behind]
    return np.asarray(np.einsum("bfik,afjk->abij", turns, turns) / len(f_thz))


class _Jumps:
    """Least squares for the jumps at any places of a `scan`. The first look is the average, with the `held` in it."""

    def __init__(self, looks: Looks, held: Sequence[Pdl], scan: Scan) -> None:
        residual, (power, tilts) = scan.residual, _stokes(held)
        probes = [Pdl(0.0, (x, y, z)) for x, y, z in (PROBE_DB * np.eye(3)).tolist()]
        columns = residual.slopes(probes, PROBE_TILT).reshape(-1, *residual.rest.shape)
        normal, gradient = residual.quadratic(columns)
        gradients = np.array([gradient, *(looks.gradient(columns, one) for one in looks.deviations)])
        scale = np.tile(power[np.searchsorted([one.z_km for one in held], residual.starts_km + 1e-6)], 3)
        scale *= looks.coherence
        self.normal, self.gradients = normal * np.outer(scale, scale), gradients * scale
        section = np.searchsorted(residual.starts_km, scan.z_km + 1e-6) - 1
        kept = _kept_axes(residual)
        onward, self.turned = np.einsum("zb,zbij->zibj", scan.behind, kept[section]), 1 - np.trace(kept[0, -1]) / 3
        self.onward = onward.reshape(len(onward), -1, 3)
        for element, jump in zip(held, np.diff(tilts, axis=0), strict=True):
            self.gradients[0] += self.normal @ self.onward[scan.nearest(element.z_km)] @ jump
        whole = columns.reshape(3, -1, *columns.shape[1:]).sum(axis=1)
        white = np.r_[1, [looks.noise(one) for one in looks.deviations]]
        along = [looks.noise_along(whole, one) for one in (residual.rest, *looks.deviations)]
        self.noises = np.r_[1, looks.noises] * max(np.mean(along / white), along[0], 1)

    def solved(self, places: Sequence[int]) -> tuple[Array, Array]:
        """The jumps (looks, elements, 3), and their covariance in the average."""
        design = np.hstack([self.onward[place] for place in places])
        covariance = np.linalg.inv(design.T @ self.normal @ design + np.eye(3 * len(places)) / JUMP_SIGMA**2)
        return (self.gradients @ design @ covariance).reshape(len(self.noises), -1, 3), covariance

    def gains(self, others: Sequence[int]) -> Array:
        """The fall in chi-square (looks, places) from one more element, beside those at the `others`."""
        normal, gradients = self.normal, self.gradients
        if others:
            design = np.hstack([self.onward[place] for place in others])
            taken = design @ self.solved(others)[1] @ design.T @ normal
            normal, gradients = normal - normal @ taken, gradients - gradients @ taken
        along = gradients @ self.onward
        own = self.onward.swapaxes(1, 2) @ (normal @ self.onward) + np.eye(3) / JUMP_SIGMA**2
        gains = np.sum(along @ np.linalg.inv(own) * along, axis=2).T / self.noises[:, None]
        near = abs(np.arange(len(along))[:, None] - np.array(others)) < MIN_APART_CELLS * POINTS_PER_CELL
        return np.asarray(gains * ~near.any(axis=1))


def _counted(looks: Looks, gains: Array) -> tuple[Array, bool]:
    """The `gains` of one element at each place, and whether it drifts. Only then do the deviations count."""
    drifts = bool(gains[1:].sum(axis=0).max() > looks.chance_gain(3) + MIN_SHARE * gains[0].max())
    return gains.sum(axis=0) if drifts else gains[0], drifts


def _undoes_neighbour(jumps: _Jumps, places: list[int], place: int) -> bool:
    """Whether the element at `place` mostly undoes a larger one beside it, or is undone by it, in all looks."""
    values, own = jumps.solved(places)[0], places.index(place)
    squares, beside = np.sum(values**2, axis=(0, 2)), {own - 1, own + 1} & set(range(len(places)))
    return any(
        squares[k] >= squares[own] and np.sum((values[:, k] + values[:, own]) ** 2) < CANCELLING * squares[k]
        for k in beside
    )


def _places(looks: Looks, jumps: _Jumps, is_wary: bool = True) -> list[int]:
    """As few elements as explain it: the best is added while it earns its place, and the others may then move.

    If it `is_wary`, an element must also explain more than PMD or an error in its neighbour could.
    """

    def best(others: Sequence[int]) -> tuple[int, float]:
        gains = _counted(looks, jumps.gains(others))[0]
        return int(gains.argmax()), float(gains.max())

    places, strongest = list[int](), best([])[1]
    needed = (MIN_GAIN if is_wary else RIVAL_GAIN) + (MIN_SHARE + is_wary * TURNED_SHARE * jumps.turned) * strongest
    needed += is_wary * DRIFT_SHARE * looks.drifting_chi_square / jumps.noises[0]
    while len(places) < MAX_ELEMENTS and (further := best(places))[1] > needed:
        places.append(further[0])
        for _ in range(4 * len(places) * (len(places) > 1)):
            places = [*places[1:], best(places[1:])[0]]
    for place in filter(lambda place: place in places, places.copy()):
        others = [other for other in places if other != place]
        cancels = is_wary and _undoes_neighbour(jumps, sorted(places), place)
        if best(others)[1] < needed + CANCELLING_SHARE * strongest * cancels:
            places = [*others[1:], best(others[1:])[0]] if others else []
    return sorted(places)


def _size(jumps: _Jumps, places: Sequence[int], index: int, count: int, drifts: bool) -> tuple[float, float]:
    """Of `count` elements from `index` on, in dB and with its sigma: the RMS over the looks, less their noise."""
    values, covariance = jumps.solved(places)
    values, noises = (values[0] + values[1:], jumps.noises[1:]) if drifts else (values[:1], jumps.noises[:1])
    before = values[:, :index].sum(axis=1)
    own = slice(index, index + count)
    variance = np.trace(covariance.reshape(len(places), 3, -1, 3)[own, :, own].sum(axis=(0, 2))) / 3
    variances = variance * noises * (2 / NEPERS_PER_DB) ** 2
    squares = size_db(before, before + values[:, own].sum(axis=1)) ** 2 - 2 * variances
    return float(np.sqrt(max(np.average(squares, weights=1 / noises), 0))), float(np.sum(1 / variances) ** -0.5)


def _gauged(looks: Looks, held: Sequence[Pdl], scan: Scan) -> list[Gauged]:
    """Those within one tied extent count as one: opposite jumps at tied places nearly cancel, whatever their size.

    Where further elements may be there and are not sure, the sigmas also cover the nearest one of that rival set.
    """
    jumps, found = _Jumps(looks, held, scan), []
    places, rivals = _places(looks, jumps), _places(looks, jumps, is_wary=False)
    ties = scan.ties[places]
    extents = np.where(ties < 0, -1 - np.arange(len(places)), ties)
    for index, count in np.transpose(np.unique(extents, return_index=True, return_counts=True)[1:]).tolist():
        gains, drifts = _counted(looks, jumps.gains(places[:index] + places[index + 1 :]))
        place, jump = scan.place(gains, gains.max()), jumps.solved(places)[0][0, index]
        if not drifts and place.within_km[0] < scan.z_km[POINTS_PER_CELL] and jump[0] ** 2 > ALONG_X * jump @ jump:
            continue
        # A later element would have to be larger, to change the light as much.
        (pdl_db, sigma_db), *beside = (
            _size(jumps, [*places[:index], scan.nearest(z_km), *places[index + 1 :]], index, count, drifts)
            for z_km in place.z_km + place.sigma_km * np.array([0, -1, 1])
        )
        if pdl_db > max(MIN_DB, MIN_SIGMAS * sigma_db):
            errors_db = [sigma_db, (beside[1][0] - beside[0][0]) / 2, SIZE_ERROR * pdl_db]
            if len(rivals) > len(places) and count == 1:
                nearest = int(np.argmin(abs(scan.z_km[rivals] - place.z_km)))
                errors_db.append((_size(jumps, rivals, nearest, 1, drifts)[0] - pdl_db) / 2)
                place = place.covering(float(scan.z_km[rivals[nearest]]))
            found.append(Gauged("pdl", place, {"pdl_db": (pdl_db, float(np.linalg.norm(errors_db)))}))
    return found


def _may_drift(looks: Looks) -> bool:
    """A look along one axis, at a sixth of the cost. The cells take the probe's unchanged light."""
    residual, side = looks.residual, PROBE_DB / np.sqrt(3)
    if not looks.deviations:
        return False
    probe, starts = Pdl(0.0, (side, side, side)), len(residual.first_cells)
    columns = residual.lights([(probe.apply, probe.undo)], finer=LOOK_FINER)[0]
    normal, onward = residual.quadratic(columns).normal, np.tri(starts)
    along = np.array([looks.gradient(columns, one) for one in looks.deviations]) @ onward
    gains = (1 / looks.noises) @ along**2 / np.einsum("ba,bc,ca->a", onward, normal, onward)
    return bool(gains.max() > looks.chance_gain(1) / 2)


def gauge_pdl(looks: Looks) -> list[Gauged]:
    """The elements that the model holds, and those that only single captures show."""
    residual = looks.residual
    held = [part for part in residual.layout.fibre.parts if isinstance(part, Pdl)]
    if residual.launched.shape[1] == 1 or not (held or _may_drift(looks)):
        return []
    bare = replace(residual.without(held), cuts=residual.first_cells.tolist())
    return zoomed(bare, partial(_gauged, looks, held))
