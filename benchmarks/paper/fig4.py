"""The condition number of G against x = 1 / (|b2| BW^2 dz)."""

from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper import drawing
from benchmarks.paper.wideband import ALL_LIGHT, draw_pattern, point_columns, real_gram
from rxdsp.link import Array
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.propagation.grid import MAX_BAND, Grid
from rxdsp.ppe.model.stability import Spectrum, condition_number

BAUD_HZ, SYMBOLS = 128e9, 4096
COLLAPSE, PAPER_LIMIT = 10**4.3, 12.84
X = np.array([2, 5, 8, 10, 11, 12, 12.5, 13, 14])
FORMATS = ("gaussian", "qpsk", "16qam", "64qam", "pcs64qam")
AXIS = r"$1\,/\,(|\beta_2|\,\mathrm{BW}^2\,\Delta z)$"


def _layout(x: float, cells: int) -> Layout:
    """Cells of 1 km. G depends on b2, BW and dz through x alone, so only b2 is varied."""
    return Layout(Fibre((0, cells), (0, -cells / (x * (BAUD_HZ * 1e-12) ** 2)), (0, 0), (1.3,)), (cells,))


def _places(band: float) -> Array:
    """X, moved to where a narrower band collapses."""
    return X * ((band + 0.5) / (ALL_LIGHT + 0.5)) ** 2


@cache
def _conditions(cells: int, modulation: str, band: float) -> Array:
    grid, symbols = Grid(SYMBOLS, BAUD_HZ, 0, band), draw_pattern(modulation, SYMBOLS)
    grams = (real_gram(point_columns(grid, _layout(x, cells), symbols)) for x in _places(band))
    return np.array([condition_number(gram) for gram in grams])


def _curve(axes: Axes, name: str, colour: str, cells: int, modulation: str, band: float = ALL_LIGHT) -> None:
    x, conditions = _places(band), _conditions(cells, modulation, band)
    crossing = np.interp(np.log(COLLAPSE), np.log(np.maximum.accumulate(conditions)), x, right=np.nan)
    print(f"  {cells} cells, {modulation}, ±{band} BW: cond(G) passes 10^4.3 at x = {crossing:.2f}")
    axes.plot(x, conditions, ".-", color=colour, linewidth=1, label=name)


def run() -> Figure:
    figure, (by_cells, by_format, by_band) = drawing.panels(1, 1, 1)
    for cells, colour in zip((75, 300, 1200), drawing.COLOURS, strict=False):
        _curve(by_cells, f"K = {cells}", colour, cells, "gaussian")
    for modulation, colour in zip(FORMATS, drawing.COLOURS, strict=True):
        _curve(by_format, modulation, colour, 300, modulation)
    for band, colour in zip((ALL_LIGHT, MAX_BAND, 0.5), drawing.COLOURS, strict=False):
        _curve(by_band, f"±{band} BW", colour, 300, "gaussian", band)
        limit = 1 / Spectrum(BAUD_HZ, 0, band).limit_km(_layout(1, 1).fibre)[0]
        print(f"    the step limit for this band is x = {limit:.2f}")
        by_band.axvline(limit, color=colour, linestyle="--", linewidth=0.8)
    by_cells.axvline(PAPER_LIMIT, **drawing.GUIDE)
    by_format.axvline(PAPER_LIMIT, **drawing.GUIDE)
    titles = {by_cells: "(a) Gaussian signal", by_format: "(b) K = 300", by_band: "(c) The band that is kept"}
    for axes, title in titles.items():
        axes.axhline(COLLAPSE, **drawing.GUIDE)
        drawing.label(axes, title, AXIS, "cond(G)", "upper left", yscale="log", xlim=(0, 14.5), ylim=(1, 1e7))
    return figure
