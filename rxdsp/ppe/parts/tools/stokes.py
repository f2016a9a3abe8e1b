"""What PMD and PDL share: a vector in Stokes space at the start of each section."""

from collections.abc import Callable, Sequence

import numpy as np

from rxdsp.dsp.recovery.jones import PAULI
from rxdsp.link import Array
from rxdsp.ppe.model.part import LinkPart
from rxdsp.ppe.parts.tools.residual import Quadratic, Residual

Vector = tuple[float, float, float]


def size_and_axis(vector: Vector) -> tuple[float, Array]:
    """|v|, and the Jones matrix n . sigma of its direction n."""
    size = float(np.linalg.norm(vector))
    return size, np.tensordot(np.array(vector) / (size or 1), PAULI, 1).astype(np.complex64)


def stokes_vector(values: Array) -> Vector:
    x, y, z = values.tolist()
    return x, y, z


def at_each_start(residual: Residual, kind: Callable[[float, Vector], LinkPart], step: float) -> Quadratic:
    """For a part of this kind at the start of each section. The unknowns are (sections, 3), flattened."""
    slopes = residual.slopes([kind(0.0, stokes_vector(step * axis)) for axis in np.eye(3)], step)
    sections = slopes.shape[1]
    onward = np.einsum("ij,ts->itsj", np.eye(3), np.tri(sections)).reshape(3 * sections, -1)
    return residual.quadratic(slopes.reshape(-1, *slopes.shape[2:])).through(onward)


def held_vectors(residual: Residual, vectors: Sequence[tuple[float, Vector]]) -> Array:
    """The `vectors`, each with its place, as unknowns of `at_each_start`."""
    held = np.zeros((len(residual.starts_km), 3))
    for z_km, vector in vectors:
        held[np.argmin(abs(residual.starts_km - z_km))] += vector
    return held.ravel()
