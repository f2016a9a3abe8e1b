"""`rxdsp plan`."""

import math
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rxdsp.cli import Overrides

if TYPE_CHECKING:
    from rxdsp.link import Array
    from rxdsp.planning import Plan

PLACES_PER_SPAN = 5


def command(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG")],
    launch_dbm: Annotated[float | None, typer.Option(min=-30, max=30, help="Power into each span.")] = None,
    snr_db: Annotated[
        float | None, typer.Option(min=0, max=60, help="Linear SNR at the receiver: without the fibre's distortion.")
    ] = None,
    loss_db: Annotated[float, typer.Option(min=0.05, max=60, help="The lumped loss to be seen.")] = 1.0,
    fibre_db_per_km: Annotated[float, typer.Option(min=0, max=2, help="The fibre's loss.")] = 0.2,
    symbols: Annotated[
        int | None, typer.Option(min=1000, help="Symbols in one capture, if not as in the config's source.")
    ] = None,
    polarisations: Annotated[int | None, typer.Option(min=1, max=2)] = None,
    period_s: Annotated[float, typer.Option(min=0, max=86400, help="From one capture to the next.")] = 1.0,
    shaping_nu: Annotated[float, typer.Option(min=0, max=1, help="Of shaped QAM in blind mode.")] = 0.025,
    overrides: Overrides = None,
) -> None:
    """Show the finest step, and the captures it takes to see a loss."""
    from rxdsp.config import load_config
    from rxdsp.planning import Plan

    plan = Plan(load_config(config_path, overrides or []), symbols, polarisations)
    _show_cells(plan)
    for warning in plan.warnings():
        typer.echo(f"Warning: {warning}")
    if launch_dbm is None or snr_db is None:
        typer.echo("Add --launch-dbm and --snr-db to learn how many captures it takes to see a loss.")
        return
    forecast, total_snr_db = plan.forecast(launch_dbm, snr_db, fibre_db_per_km, shaping_nu)
    typer.echo(
        f"Taking {launch_dbm:g} dBm into every span, {fibre_db_per_km:g} dB/km, {snr_db:g} dB SNR ({total_snr_db:.1f} "
        f"with the fibre's distortion), {plan.capture.polarisations} polarisation(s) and {plan.capture.symbols:,} "
        f"symbols per capture, one every {period_s:g} s:"
    )
    best_db, worst_db = forecast.sigma_db.min(), forecast.sigma_db.max()
    typer.echo(f"  One capture gives each cell to {best_db:.2g} dB at best, {worst_db:.2g} at worst")
    typer.echo(f"  Captures to find a {loss_db:g} dB loss nine times in ten:")
    _show_captures(plan, forecast.places_km, forecast.captures(loss_db), period_s)


def _show_cells(plan: "Plan") -> None:
    """The finest step comes first, since the config's may be refused."""
    from rxdsp.ppe.model import stability

    fibre, spectrum = plan.setup.fibre, plan.spectrum
    if any(span.dispersion_ps_nm_km is None or span.gamma_per_w_km is None for span in plan.setup.config.link.spans):
        typer.echo("Taking standard fibre's dispersion, and the type's usual gamma, where the config gives none.")
    if finest_km := stability.finest_step_km(fibre, spectrum):
        band_ghz = spectrum.band * spectrum.baud_hz / 1e9
        typer.echo(f"Finest stable step: {finest_km:g} km, with +-{band_ghz:.0f} GHz received")
        typer.echo(f"Resolution by the paper's (13): {stability.resolution_km(fibre, spectrum.baud_hz):.2g} km")
    layout = plan.layout()
    typer.echo(f"This config: {layout.size} cells of {layout.step_km:.3g} km, cond(G) {spectrum.condition(layout):.3g}")


def _show_captures(plan: "Plan", places_km: "Array", captures: "Array", period_s: float) -> None:
    """At a few places of each span."""
    import numpy as np
    from rich.filesize import decimal

    spans, symbols, size = (
        plan.setup.fibre.span_of(places_km),
        plan.capture.symbols,
        plan.capture.bytes(plan.spectrum.baud_hz),
    )
    for span in np.unique(spans):
        typer.echo(f"    Span {span + 1}:")
        own = np.flatnonzero(spans == span)
        for k in own[np.unique(np.linspace(0, len(own) - 1, PLACES_PER_SPAN).astype(int))]:
            if math.isinf(captures[k]):
                typer.echo(f"      Out of reach at {places_km[k]:.0f} km")
                continue
            count = math.ceil(captures[k])
            cost = f"{count * symbols:,} symbols, {decimal(count * size)}"
            time = timedelta(seconds=math.ceil(count * period_s))
            typer.echo(f"      {count:,} at {places_km[k]:.0f} km: {cost}, {time}")
