"""The normal equations, band by band, in a form that adds over captures."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import fft
from scipy.linalg import eigh

from rxdsp.dsp.recovery.phase import smoother_response
from rxdsp.link import Array
from rxdsp.modulation import mirrored
from rxdsp.ppe.forward import propagate
from rxdsp.ppe.forward.grid import BANDS, Grid
from rxdsp.ppe.link.layout import Layout

DIRECT, IMAGE = 0, 4
RIDGE = 1e-6
MIN_BAND_POWER = 0.25
MAX_TRACKED = 0.6

Projected = tuple[Array, Array]


@dataclass(frozen=True)
class Carrier:
    """What carrier recovery did: its window in symbols, and the lasers' phase variance a symbol."""

    window: float
    walk: float


@dataclass(frozen=True)
class NormalEquations:
    """For a perturbation y = R G p + (linear terms) + noise in each band, with the linear terms projected out.

    gram     (bands, cells, cells)  Re[G'G]
    cross    (bands, cells)         G'y
    energy, freedom  (bands)        y'y, and the number of complex values behind it
    linear   (bands, polarisations, 2, cells + 2)  for the sent field and for its image: the weight h of the
             coefficient, times that coefficient in each column and in y; then h itself
    carrier  (3, cells, cells)      the part of Re[G'G] that carrier recovery removes from the signal, and from
             the noise; and the covariance of G'y from the phase noise that it leaves
    restored (cells)                the removed part of G'y that has already been put back into y
    """

    gram: Array
    cross: Array
    energy: Array
    freedom: Array
    linear: Array
    carrier: Array
    restored: Array

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def scaled(self, factor: float) -> "NormalEquations":
        """As if there were that many times the data."""
        return NormalEquations(*(getattr(self, f.name) * float(factor) for f in fields(self)))

    def weighted(self, weight: float) -> "NormalEquations":
        """As one term of a weighted sum, whose weights are inverse noise powers."""
        scaled = self.scaled(weight)
        scaled.carrier[2] *= weight
        return replace(scaled, freedom=self.freedom)

    def merged(self, groups: Array) -> "NormalEquations":
        """For coarser cells, each the sum of those that its column of `groups` marks."""
        linear = np.concatenate([self.linear[..., :-2] @ groups, self.linear[..., -2:]], axis=-1)
        gram, carrier = (groups.T.astype(x.dtype) @ x @ groups.astype(x.dtype) for x in (self.gram, self.carrier))
        return NormalEquations(
            gram, self.cross @ groups, self.energy, self.freedom, linear, carrier, self.restored @ groups
        )


class LinearTerms:
    """What a transceiver adds that is linear in one sent field: Remark 1 of the paper, in each band.

    `sent` is (chunks, polarisations, bins) at two samples a symbol, of unit power in all. With `augmented` off there
    are no such terms, which is the paper's equation (11).
    """

    def __init__(self, grid: Grid, sent: Array, augmented: bool) -> None:
        self.grid, self.sent, self.augmented = grid, sent, augmented
        self.terms = _linear_terms(grid, sent) * np.float32(augmented)
        overlap = (self.terms.conj() @ self.terms.swapaxes(2, 3)).astype(complex)
        self.power, terms = overlap[..., DIRECT, DIRECT].real, overlap.shape[-1]
        self.ridge = RIDGE * max(self.power.max(), 1e-3 / BANDS)
        self.inverse = np.linalg.inv(overlap + self.ridge * np.eye(terms))
        self.used = np.einsum("bpij,bpji->b", self.inverse, overlap).real

    def project(self, data: Array) -> Projected:
        """A banded perturbation less its linear terms, and their coefficients."""
        coefficients = self.inverse @ (self.terms @ data.conj()[..., None]).conj()
        return data - (coefficients.swapaxes(2, 3).astype(np.complex64) @ self.terms)[:, :, 0], coefficients

    def inner(self, left: Projected, right: Projected) -> Array:
        """x'y in each band, for two results of `project`.

        At the signal's edge the ridge leaves part of the linear terms in both, and they must be counted only once.
        """
        rests, coefficients = (
            np.vecdot(x.reshape(BANDS, -1), y.reshape(BANDS, -1)) for x, y in zip(left, right, strict=True)
        )
        return np.asarray(rests + self.ridge * coefficients)


class Columns(LinearTerms):
    """G for one sent field, beside its linear terms."""

    def __init__(self, grid: Grid, sent: Array, matrix: Array, phases: Array, augmented: bool) -> None:
        super().__init__(grid, sent, augmented)
        self.matrix, self.phases = matrix, phases
        shared = (matrix.swapaxes(1, 2) @ self.terms.conj().swapaxes(2, 3)).swapaxes(2, 3)
        self.coefficients = self.inverse @ shared
        # The signal's edge says more about the pulse shape than about the receiver.
        self.weights = (self.power > MIN_BAND_POWER * self.power.max())[..., None] / self._variances()
        self.gram = _gram(matrix, shared, self.coefficients)

    @classmethod
    def build(cls, grid: Grid, layout: Layout, sent: Array, augmented: bool) -> "Columns":
        matrix, phases, power = propagate.columns(grid, layout.nodes(grid.reach_hz, sent.shape[1]), sent)
        if augmented:  # the linear terms have taken the mean phase
            phases -= power * (phases.sum(axis=2, keepdims=True) / power.sum(axis=1, keepdims=True))
        phases /= np.sqrt(power)
        return cls(grid, sent, matrix, np.ascontiguousarray(fft.rfft(phases, norm="forward")), augmented)

    def merged(self, groups: Array) -> "Columns":
        starts = groups.argmax(axis=0)
        matrix, phases = np.add.reduceat(self.matrix, starts, axis=1), np.add.reduceat(self.phases, starts)
        return Columns(self.grid, self.sent, matrix, phases, self.augmented)

    def _variances(self) -> Array:
        return np.asarray(np.einsum("bpjj->bpj", self.inverse).real[..., [DIRECT, IMAGE]])

    def first_order(self, power_mw: Array) -> Array:
        """The banded G p."""
        flat = self.matrix.reshape(*self.matrix.shape[:2], -1).view(np.float32)
        return np.asarray(power_mw.astype(np.float32) @ flat).view(np.complex64).reshape(self.matrix[:, 0].shape)

    def statistics(
        self, projected: Projected, carrier: Array, removed: Array | float = 1.0, restored_mw: Array | None = None
    ) -> NormalEquations:
        """`projected` is from `project`, and `carrier` from `carrier_terms`.

        The sent field was taken out of the data with the gain `removed` in each band. `restored_mw` is the profile
        whose tracked phase is back in the data.
        """
        rest, coefficients = projected[0].reshape(BANDS, -1), projected[1].copy()
        coefficients[:, :, DIRECT, 0] += np.reshape(removed, (-1, 1))
        cross = (self.matrix.reshape(*self.matrix.shape[:2], -1) @ rest.conj()[..., None])[..., 0].conj()
        both = np.concatenate([self.coefficients, coefficients, np.ones_like(coefficients)], axis=-1)
        return NormalEquations(
            gram=self.gram,
            cross=cross.astype(complex),
            energy=self.inner(projected, projected).real,
            freedom=rest.shape[1] - self.used,
            linear=both[:, :, [DIRECT, IMAGE]] * self.weights[..., None],
            carrier=carrier,
            restored=np.zeros(len(carrier[0])) if restored_mw is None else carrier[0] @ restored_mw,
        )

    def carrier_terms(self, carrier: Carrier, repeats: float) -> Array:
        """Phi' w Phi for the columns' phases Phi, with w = H, 2H - H^2, and (1 - H)^2 Q / (omega^2 symbols).

        Carrier recovery with the response H takes j A H Phi p out of the data; the rest follows from that.
        """
        f = np.arange(self.phases.shape[2]) / self.grid.symbols
        follows = smoother_response(f, carrier.window)
        left = (
            (1 - follows) ** 2 * carrier.walk / ((2 * np.pi * np.maximum(f, f[1])) ** 2 * self.grid.symbols * repeats)
        )
        weights = np.array([follows, 2 * follows - follows**2, left]) * np.where(f > 0, 2, not self.augmented)
        flat = self.phases.reshape(len(self.phases), -1).view(np.float32)
        roots = np.sqrt(np.tile(weights.repeat(2, axis=1), self.phases.shape[1])).astype(np.float32)
        terms = np.array([(scaled := flat * root) @ scaled.T for root in roots], float)
        return _within(terms, self.gram.sum(axis=0, dtype=float))


def _within(carrier: Array, gram: Array) -> Array:
    """The carrier terms, held to MAX_TRACKED of G'G in every direction.

    A bright header's slow phase can be nearly all of a column. What is left of it is then smaller than the error of
    these terms, and a solve would overshoot. Refinement makes up for what is held back here.
    """
    if np.max(np.diag(carrier[1]) / np.diag(gram)) < MAX_TRACKED / 2:
        return carrier
    shares, modes = eigh(carrier[1], gram + 1e-4 * np.diag(np.diag(gram)))
    shrink = modes * np.sqrt(MAX_TRACKED / np.maximum(shares, MAX_TRACKED)) @ np.linalg.inv(modes)
    return np.asarray(shrink.T @ carrier @ shrink)


def _linear_terms(grid: Grid, sent: Array) -> Array:
    """(bands, polarisations, terms, bins): a smooth response, crosstalk, and the images from I/Q imbalance."""
    direct = grid.banded(sent)
    image = grid.banded(mirrored(sent))
    u = np.tile(np.linspace(-1, 1, grid.width, dtype=np.float32), len(sent))
    other = np.float32(sent.shape[1] == 2)
    terms = [direct, u * direct, (u * u - 1 / 3) * direct, other * direct[:, ::-1], image, u * image]
    return np.stack([*terms, other * image[:, ::-1]], axis=2)


def _gram(matrix: Array, shared: Array, coefficients: Array) -> Array:
    gram = np.empty((BANDS, matrix.shape[1], matrix.shape[1]), np.float32)
    for band, columns in enumerate(matrix):
        flat = columns.reshape(len(columns), -1).view(np.float32)
        left, right = (x[band].reshape(-1, len(columns)) for x in (shared, coefficients))
        gram[band] = flat @ flat.T - (left.conj().T.astype(np.complex64) @ right.astype(np.complex64)).real
    return gram
