"""The field that a profile predicts, and what that leaves of the data."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import convolve1d

from rxdsp.dsp import fourier
from rxdsp.dsp.recovery.phase import smoother_response
from rxdsp.link import Array
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.equations.foreign_dsp import ForeignDsp, derotated
from rxdsp.ppe.fit.equations.linear_terms import LinearTerms
from rxdsp.ppe.fit.joint_solve import Unknown
from rxdsp.ppe.fit.launch import TransmitterFaults
from rxdsp.ppe.fit.remainder import Remainder
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.part import LinkPart, as_received, carried
from rxdsp.ppe.model.propagation.grid import BANDS, Grid
from rxdsp.ppe.model.propagation.periodic import PeriodicFibre
from rxdsp.ppe.observation import Carrier

STRONG_COHERENCE = 0.995
# Long steps move the cells by about this share of their power, times the share of the light that is not coherent.
STEP_ERROR = 0.15
# From the means of a broken line over the bands to its values at their centres: a mean is (1, 6, 1) / 8 of those.
_KNOTS = np.linalg.inv(convolve1d(np.eye(BANDS), np.array([1, 6, 1]) / 8, mode="nearest"))


@dataclass(frozen=True)
class Observed:
    """Aligned captures summed in the transmitter's plane: `total` (chunks, polarisations, samples) over `counts`.

    Both have a mean count of 1. `repeats` is how many times each sample was seen on average. `plain` is 0 where
    the sent field is only what was received, and so tells nothing of the carrier. `noise` is the power of noise
    alone in one Fourier coefficient of each band, where that was measured. A `foreign` DSP may have come first.
    `dgd_symbols` is the RMS of the DGD that the receiver undid.

    So many `stretches` of different captures lie end to end in it. If they are a `sample`, all other traffic is its
    `remainder`. Noise that repeats within it makes a fit's variance `noise_excess` times as large. Wrong decisions may
    have left the share `decision_error` of bias.
    """

    total: Array
    counts: Array
    carrier: Carrier
    repeats: float
    plain: Array | float = 1.0
    noise: Array | None = None
    foreign: ForeignDsp | None = None
    dgd_symbols: float = 0.0
    sample: Hashable = None
    stretches: int = 1
    remainder: Remainder | None = None
    noise_excess: float = 1.0
    decision_error: float = 0.0


@dataclass(frozen=True)
class FieldModel:
    """The `spectrum` that a profile, a transmitter and the link's `parts` predict. It is shaped like the sent one.

    `first_order` is its G p, banded. `probed` are its changes with the unknowns that only a split-step reveals.
    `step_error` is what the split-step's long steps miss; `coherence` is its power's share in the sent field.
    `at_scope` is the banded distortion behind the receiver's response, for the unknowns' `at_scope_values`.
    """

    power_mw: Array
    transmitter: TransmitterFaults
    spectrum: Array
    first_order: Array | None = None
    parts: tuple[LinkPart, ...] = ()
    probed: tuple[Unknown, ...] = ()
    step_error: Array | float = 0.0
    coherence: float = 1.0
    at_scope: Array | float = 0.0
    at_scope_values: Mapping[str, float] = field(default_factory=dict)


def linear_model(columns: Columns, parts: tuple[LinkPart, ...], power_mw: Array | None = None) -> FieldModel:
    """A + G p, the paper's (5) and (7), behind an ideal transmitter. G was built with the link's `parts`."""
    power_mw = np.zeros(columns.matrix.shape[1]) if power_mw is None else power_mw
    first_order = columns.first_order(power_mw)
    spectrum = columns.linear + columns.grid.unbanded(first_order)
    return FieldModel(power_mw, TransmitterFaults.ideal(columns.sent.shape[1]), spectrum, first_order, parts)


def as_launched(
    columns: LinearTerms, transmitter: TransmitterFaults, parts: tuple[LinkPart, ...]
) -> tuple[Array, Array]:
    """The launched spectrum at unit power, and the response (polarisations, bins) of the transmitter's parts."""
    sent, grid = columns.sent, columns.grid
    faulty, f_hz = transmitter.sent_for(columns), grid.period_f_hz
    response = carried([part for part in parts if part.in_transmitter], np.ones(sent.shape[1:], complex), f_hz)
    launched = faulty * (response := response.astype(np.complex64))
    scale = np.sqrt(_energy(sent) / _energy(launched))
    return launched * scale, response * scale


def _energy(spectrum: Array) -> np.float32:
    return np.float32(np.square(np.ascontiguousarray(spectrum).view(spectrum.real.dtype)).sum())


def nonlinear_model(
    columns: Columns, layout: Layout, power_mw: Array, transmitter: TransmitterFaults, parts: tuple[LinkPart, ...]
) -> FieldModel:
    """By split-step. The transmitter's response is divided out: in the linear field it looks like the receiver's."""
    launched, response = as_launched(columns, transmitter, parts)
    fibre = PeriodicFibre(columns.grid, layout.with_parts(parts), launched.shape[1])
    spectrum, linear = (
        fibre.split_step(launched, power_mw) / response,
        as_received(columns.parts, 0, launched / response, columns.grid.period_f_hz),
    )
    if any(part.POLARISES for part in parts):
        spectrum = _equalised(spectrum, linear)
    coherence = float(abs(np.vdot(linear, spectrum)) / np.sum(abs(linear) ** 2)) ** 2
    return FieldModel(power_mw, transmitter, spectrum, columns.first_order(power_mw), parts, coherence=coherence)


def _equalised(spectrum: Array, linear: Array) -> Array:
    """Without its mean turn of polarisation against the `linear` field, which the receiver has taken out of the data.

    Partly polarised light turns about its own axis by the Kerr effect.
    """
    left, _, right = np.linalg.svd(spectrum[0] @ linear[0].conj().T @ np.linalg.inv(linear[0] @ linear[0].conj().T))
    turn = left @ right
    return np.asarray((turn.conj().T * np.exp(1j * np.angle(np.trace(turn)))) @ spectrum, np.complex64)


def with_step_error(columns: Columns, layout: Layout, model: FieldModel, least_sigma: float = math.inf) -> FieldModel:
    """The `model` with its `step_error`, if that matters beside a cell whose noise is that share of its power.

    The error is the higher orders with half the step, less those with the whole step. They reach further in frequency
    than the first order, so at high power they need shorter steps. Behind a matched filter they always do: the steps
    are only as short as the light that it passes needs, which would put a span's first cell 0.1 dB high at 8 dBm.
    """
    matters = model.coherence <= STRONG_COHERENCE and STEP_ERROR * (1 - model.coherence) > least_sigma / 5
    if not matters and columns.grid.samples_per_symbol > 1:
        return model
    launched, layout = as_launched(columns, model.transmitter, model.parts)[0], layout.with_parts(model.parts)
    fibres = (PeriodicFibre(columns.grid, layout, launched.shape[1], finer) for finer in (np.sqrt(2), 1))
    fine, coarse = (fibre.higher_orders(launched, model.power_mw) for fibre in fibres)
    return replace(model, step_error=fine - coarse)


def gain_of(grid: Grid, response: Array) -> Array:
    """The receiver's `response`, which is a mean over each band, at each bin of a spectrum."""
    return np.asarray(np.interp(grid.received_f_baud, grid.band_centres, _KNOTS @ response), np.complex64)


def unexplained(columns: LinearTerms, observed: Observed, model: FieldModel, response: Array) -> Array:
    """What the `model` leaves of the field behind the receiver's `response`, banded.

    The model goes through the same carrier recovery as the captures did, and counts as often as they do. Where that
    is unknown, all that it may have followed is taken out of their difference.
    """
    grid, total, f_baud = columns.grid, observed.total, columns.grid.received_f_baud
    spectrum = (model.spectrum + model.step_error) * gain_of(grid, response)
    expected = fourier.ifft(spectrum, norm="forward", overwrite_x=not observed.foreign)
    if observed.foreign:
        total = derotated(total, expected)
    elif model.power_mw.any():
        overlap = np.sum(expected * columns.sent_field.conj(), axis=1, keepdims=True)
        follows = smoother_response(f_baud, observed.carrier.window).astype(np.float32)
        carrier = fourier.ifft(fourier.fft(overlap * observed.plain) * follows)
        expected *= carrier.conj() * (1 / np.sqrt(carrier.real**2 + carrier.imag**2 + np.float32(1e-30)))
        if not columns.augmented:
            expected /= np.mean(abs(carrier))
    residual = grid.banded(fourier.fft(total - observed.counts * expected, norm="forward", overwrite_x=True))
    return observed.foreign.unexplained(residual, grid.banded(spectrum)) if observed.foreign else residual
