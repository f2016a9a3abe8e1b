"""Statistics of traffic that does not repeat: G is built a few blocks at a time, used, and dropped."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from rxdsp.config.estimation import Ppe
from rxdsp.errors import CaptureError
from rxdsp.link import Array, spread_s
from rxdsp.ppe.grid import BANDS, Grid
from rxdsp.ppe.layout import Layout
from rxdsp.ppe.refine import Observed, linear_model, linearised, nonlinear_model
from rxdsp.ppe.solve import solve
from rxdsp.ppe.stability import Spectrum
from rxdsp.ppe.statistics import Carrier, Columns, Statistics
from rxdsp.ppe.transmitter import Transmitter

MIN_BLOCK_SYMBOLS = 4096
BATCH_SYMBOLS = 1 << 15
# Below this nonlinear power against the signal's, first order is right to a hundredth of a dB.
MIN_REFINED_STRENGTH = 0.001
# The profile that linearises the next blocks comes from little data, so its noisiest modes are damped.
RUNNING = Ppe(regularisation="tikhonov", regularisation_strength=3e-3)


@dataclass(frozen=True)
class Traffic:
    """An aligned `field` whose first sample is sample `start` of the sent `waveform`, both at unit power a row."""

    field: Array
    waveform: Array
    start: int
    carrier: Carrier


def block_symbols(layout: Layout, baud_hz: float) -> tuple[int, int]:
    """A block's length, and the guard at each end where treating it as periodic makes its columns wrong."""
    guard = math.ceil(1.2 * spread_s(float(np.abs(layout.fibre.beta2).max()), baud_hz) * baud_hz) + 16
    return max(MIN_BLOCK_SYMBOLS, 1 << math.ceil(math.log2(10 * guard))), guard


def _batches(traffic: Traffic, symbols: int, guard: int) -> Iterator[tuple[Array, Observed]]:
    """The sent spectra and the observations of overlapping blocks. The guards count as unseen."""
    points, share = 2 * symbols, 1 - 2 * guard / symbols
    starts = np.arange(0, traffic.field.shape[1] - points + 1, points - 4 * guard)
    if not starts.size:
        raise CaptureError(f"The capture is too short for this much dispersion. Record at least {2 * symbols} symbols.")
    counts = np.zeros(points, np.float32)
    counts[2 * guard : -2 * guard] = 1 / share
    scale = np.float32(1 / math.sqrt(len(traffic.field)))
    for batch in np.array_split(starts, math.ceil(len(starts) / max(BATCH_SYMBOLS // symbols, 1))):
        places = batch[:, None] + np.arange(points)
        sent = traffic.waveform.take((places + traffic.start) % traffic.waveform.shape[1], axis=1).swapaxes(0, 1)
        seen = traffic.field.take(places, axis=1).swapaxes(0, 1) * (counts * scale)
        spectra = np.ascontiguousarray(fft.fft(sent * scale, norm="forward"))
        yield spectra, Observed(seen, counts, traffic.carrier, share)


def accumulate(traffic: Traffic, layout: Layout, spectrum: Spectrum, settings: Ppe) -> Statistics:
    """Each batch is linearised about the profile of those before it, and the first about its own."""
    symbols, guard = block_symbols(layout, spectrum.baud_hz)
    grid = Grid(symbols, spectrum.baud_hz, spectrum.roll_off, spectrum.band)
    gram = spectrum.theory(layout).gram(len(traffic.field))
    power_mw, response = np.zeros(layout.size), np.ones(BANDS)

    def statistics(columns: Columns, observed: Observed, carrier: Array) -> Statistics:
        if settings.refine and power_mw @ gram @ power_mw > MIN_REFINED_STRENGTH:
            model = nonlinear_model(columns, layout, power_mw, Transmitter.ideal(len(traffic.field)))
        else:
            model = linear_model(columns, power_mw)
        return columns.statistics(linearised(columns, observed, model, response), carrier, power_mw)

    total: Statistics | None = None
    for index, (sent, observed) in enumerate(_batches(traffic, symbols, guard), 1):
        columns = Columns.build(grid, layout, sent, settings.method == "augmented")
        carrier = columns.carrier_terms(observed.carrier, observed.repeats)
        if total is None:
            solution = solve(statistics(columns, observed, carrier), RUNNING)
            power_mw, response = solution.values, solution.response
        batch = statistics(columns, observed, carrier)
        total = batch if total is None else total + batch
        if index.bit_count() == 1:
            solution = solve(total, RUNNING)
            power_mw, response = solution.values, solution.response
    assert total is not None
    return total
