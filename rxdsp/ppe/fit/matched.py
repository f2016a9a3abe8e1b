"""The nonlinear light and the noise as traffic meets them: behind the matched filter, and against the signal."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary, ref

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.field_model import FieldModel, as_launched
from rxdsp.ppe.model.part import as_received
from rxdsp.ppe.model.propagation.grid import Grid

# Of Gaussian signals: |A|^2 A has twice the power of |B|^2 A, once each has lost what is linear in A.
CROSS_OVER_OWN = 0.5

# Many fresh profiles share one model.
_orders: WeakKeyDictionary[Columns, tuple[ref[FieldModel], float]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Matched:
    """A profile p in mW distorts the signal by the share p' `gram` p, to first order.

    The fitted one does `higher_orders` times that, if its split-step is at hand. `noise` is all else in one capture.
    """

    gram: Array
    noise: float
    higher_orders: float | None = None

    @classmethod
    def of(cls, grid: Grid, gram: Array, signal: Array, noise: Array) -> "Matched":
        """From each band's Re[G'G], and its power of the `signal` and of the `noise`. The signal's skirts may be 0.

        The filter passes the share H^2 of a band. Sampling then folds the signal's skirts into a flat spectrum.
        """
        passed = grid.passed_shares
        whole = signal @ passed * passed.sum() / np.sum(passed[signal > 0] ** 2)
        return cls(np.tensordot(passed / whole, gram, 1), float(noise @ passed / whole))

    @classmethod
    def of_columns(
        cls, columns: Columns, noise: Array, response: Array, power_mw: Array, orders: float | None = None
    ) -> "Matched":
        """From G, and each band's `noise` in one Fourier coefficient behind the receiver's `response`.

        The Kerr effect of a polarisation that was not saved is in that noise, and is moved to the nonlinear light.
        """
        values = columns.values_per_band
        # The linear terms take their share of any light by chance, and that is much in a short pattern.
        gram = columns.fibre_gram * (values / (values - columns.used))[:, None, None]
        if columns.grid.lacks_a_polarisation:
            own = (columns.gram @ power_mw @ power_mw) / columns.freedom * abs(response) ** 2
            gram, noise = gram * (1 + CROSS_OVER_OWN), np.maximum(noise - CROSS_OVER_OWN * own, noise / 4)
        found = cls.of(columns.grid, gram, columns.power.sum(axis=1), noise * values / (abs(response) ** 2 + 1e-9))
        return replace(found, higher_orders=orders)


def higher_orders(columns: Columns, model: FieldModel) -> float:
    """The distortion over the signal in the `model`'s split-step, against that in its first order."""
    if (last := _orders.get(columns)) and last[0]() is model:
        return last[1]
    grid, passed = columns.grid, columns.grid.passed_shares
    launched, response = as_launched(columns, model.transmitter, model.parts)
    linear = grid.banded(as_received(columns.parts, 0, launched / response, grid.period_f_hz))
    field = grid.banded(model.spectrum + model.step_error)
    gain = np.vdot(linear, field) / np.vdot(linear, linear)
    assert model.first_order is not None
    whole, first = (
        passed @ np.sum(abs(columns.project(light).rest) ** 2, axis=(1, 2))
        for light in (columns.as_observed(field / gain - linear), model.first_order)
    )
    _orders[columns] = ref(model), float(whole / first)
    return float(whole / first)
