"""Parts that treat two polarisations differently. The receiver undoes them. Vectors are in Stokes space."""

from dataclasses import dataclass

import numpy as np

from rxdsp.dsp.recovery.jones import PAULI
from rxdsp.link import Array, phasor
from rxdsp.ppe.link.parts import LinkPart, mixed

Vector = tuple[float, float, float]


def _size_and_axis(vector: Vector) -> tuple[float, Array]:
    """|v|, and the Jones matrix n . sigma of its direction n."""
    size = float(np.linalg.norm(vector))
    return size, np.tensordot(np.array(vector) / (size or 1), PAULI, 1).astype(np.complex64)


@dataclass(frozen=True)
class Waveplate(LinkPart):
    """The PMD of a stretch of fibre, lumped: exp(-j pi f tau . sigma) (Gordon and Kogelnik, PNAS 97, 2000)."""

    dgd_ps: Vector

    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        dgd_ps, axis = _size_and_axis(self.dgd_ps)
        turn = phasor(1e-12 * np.pi * dgd_ps * f_hz)
        return np.asarray(turn.real * spectrum + turn.imag * mixed(np.complex64(-1j) * axis[..., None], spectrum))

    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        return self.apply(spectrum, -f_hz)


@dataclass(frozen=True)
class Pdl(LinkPart):
    """exp(a . sigma) with |a| = ln(10) |`pdl_db`| / 40, scaled so that unpolarised light keeps its power."""

    pdl_db: Vector

    @property
    def matrix(self) -> Array:
        """The Jones matrix, (2, 2)."""
        pdl_db, axis = _size_and_axis(self.pdl_db)
        a = np.log(10) * pdl_db / 40
        return np.asarray((np.cosh(a) * np.eye(2) + np.sinh(a) * axis) / np.sqrt(np.cosh(2 * a)), np.complex64)

    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        return mixed(self.matrix[..., None], spectrum)

    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        return mixed(np.linalg.inv(self.matrix)[..., None], spectrum)
