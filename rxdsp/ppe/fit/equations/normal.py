"""The normal equations of the paper's (11), band by band, in a form that adds over captures."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from operator import add
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.fit.equations.carrier import CarrierTerms


@dataclass(frozen=True)
class LinearFit:
    """The least-squares coefficient of one linear term, such as the sent field, in each band and polarisation.

    weight   (bands, polarisations)         1 / the coefficient's variance in unit noise
    data     (bands, polarisations)         the weight times the coefficient in the received field
    columns  (bands, polarisations, cells)  the weight times the coefficient in each column of G, per mW
    """

    weight: Array
    data: Array
    columns: Array


@dataclass(frozen=True)
class NormalEquations:
    """For a perturbation y = R G p + (linear terms) + noise in each band, with the linear terms projected out.

    gram           (bands, cells, cells)  Re[G'G], per mW^2
    cross          (bands, cells)         G'y, per mW
    energy         (bands)                y'y
    freedom        (bands)                the number of complex values behind `energy`
    direct, image                         the linear terms A(f) and conj A(-f), which measure R and the IQ faults
    carrier                               what carrier recovery changes
    restored       (cells)                the part of G'y that carrier recovery removed, and that is back in y
    """

    gram: Array
    cross: Array
    energy: Array
    freedom: Array
    direct: LinearFit
    image: LinearFit
    carrier: CarrierTerms
    restored: Array

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        summed: NormalEquations = each_array(add, self, other)
        return summed

    def scaled(self, factor: float) -> "NormalEquations":
        """As if there were that many times the data."""
        scaled: NormalEquations = each_array(lambda array: array * float(factor), self)
        return scaled

    def weighted(self, weight: float) -> "NormalEquations":
        """As one term of a sum whose weights are inverse noise powers. A covariance takes the weight's square."""
        scaled = self.scaled(weight)
        carrier = replace(scaled.carrier, phase_noise=scaled.carrier.phase_noise * weight)
        return replace(scaled, freedom=self.freedom, carrier=carrier)

    def put_back(self, values: Array, response: Array) -> "NormalEquations":
        """Those of the data R G v + r, from these of the residual r that the `values` v leave behind the `response`."""
        gain, pushed = response[:, None], self.gram @ values.astype(np.float32)
        return replace(
            self,
            cross=self.cross + gain * pushed,
            energy=self.energy + (2 * (gain.conj() * self.cross).real + abs(gain) ** 2 * pushed) @ values,
            direct=replace(self.direct, data=self.direct.data + gain * (self.direct.columns @ values)),
            image=replace(self.image, data=self.image.data + gain * (self.image.columns @ values)),
            restored=self.carrier.signal @ values,
        )

    def with_image(self, image: Array) -> "NormalEquations":
        """With that much more of conj A(-f) in the data, (bands, polarisations)."""
        return replace(self, image=replace(self.image, data=self.image.data + self.image.weight * image))

    def padded(self, count: int) -> "NormalEquations":
        """With that many further columns, of which nothing is known."""

        def wider(array: Array, axes: int = 1) -> Array:
            return np.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, count)] * axes)

        return replace(
            self,
            gram=wider(self.gram, 2),
            cross=wider(self.cross),
            direct=replace(self.direct, columns=wider(self.direct.columns)),
            image=replace(self.image, columns=wider(self.image.columns)),
            carrier=each_array(lambda term: wider(term, 2), self.carrier),
            restored=wider(self.restored),
        )

    def merged(self, groups: Array) -> "NormalEquations":
        """For the columns G M, where M = `groups` (cells, coarser cells) weights the cells to merge."""

        def square(matrix: Array) -> Array:
            return np.asarray(groups.T.astype(matrix.dtype) @ matrix @ groups.astype(matrix.dtype))

        return replace(
            self,
            gram=square(self.gram),
            cross=self.cross @ groups,
            direct=replace(self.direct, columns=self.direct.columns @ groups),
            image=replace(self.image, columns=self.image.columns @ groups),
            carrier=each_array(square, self.carrier),
            restored=self.restored @ groups,
        )


def each_array(change: Callable[..., Array], first: Any, *others: Any) -> Any:
    """A dataclass like `first`, with `change` applied to each array in it and its like in the `others`."""
    if not is_dataclass(first) or isinstance(first, type):
        return change(first, *others)
    parts = {f.name: [getattr(one, f.name) for one in (first, *others)] for f in fields(first)}
    return replace(first, **{name: each_array(change, *values) for name, values in parts.items()})
