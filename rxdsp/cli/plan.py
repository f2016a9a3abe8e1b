"""`rxdsp plan`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rxdsp.cli import Overrides
from rxdsp.errors import ConfigError

if TYPE_CHECKING:
    from rxdsp.ppe.link.layout import Layout
    from rxdsp.ppe.plan import Forecast


def command(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG")],
    launch_dbm: Annotated[float | None, typer.Option(min=-30, max=30, help="Power into each span.")] = None,
    snr_db: Annotated[float | None, typer.Option(min=0, max=60, help="SNR at the receiver.")] = None,
    loss_db: Annotated[float, typer.Option(min=0.05, max=60, help="The lumped loss to be seen.")] = 1.0,
    fibre_db_per_km: Annotated[float, typer.Option(min=0, max=2, help="The fibre's loss.")] = 0.2,
    symbols: Annotated[int, typer.Option(min=1000, help="Symbols in one capture.")] = 1_000_000,
    polarisations: Annotated[int, typer.Option(min=1, max=2)] = 2,
    overrides: Overrides = None,
) -> None:
    """Show the finest step, and the captures it takes to see a loss."""
    from rxdsp.config import load_config
    from rxdsp.ppe import plan
    from rxdsp.ppe.link import stability
    from rxdsp.ppe.setup import Setup

    config = load_config(config_path, overrides or [])
    if not config.link.spans:
        raise ConfigError("The config lists no spans, so there is nothing to plan. Add [[link.spans]].")
    if any(span.dispersion_ps_nm_km is None or span.gamma_per_w_km is None for span in config.link.spans):
        typer.echo("Taking standard fibre's dispersion, and the type's usual gamma, where the config gives none.")
    setup = Setup(config, None)
    spectrum, finest_km = setup.spectrum(), stability.finest_step_km(setup.fibre, setup.spectrum())
    if finest_km:
        typer.echo(
            f"Finest stable step: {finest_km:g} km, with +-{spectrum.band * config.signal.baud_gbd:.0f} GHz received"
        )
        typer.echo(f"Resolution by the paper's (13): {stability.resolution_km(setup.fibre, spectrum.baud_hz):.2g} km")
    layout = setup.layout()
    typer.echo(f"This config: {layout.size} cells of {layout.step_km:.3g} km, cond(G) {spectrum.condition(layout):.3g}")
    if launch_dbm is None or snr_db is None:
        typer.echo("Add --launch-dbm and --snr-db to learn how many captures it takes to see a loss.")
        return
    typer.echo(
        f"Taking {launch_dbm:g} dBm into every span, {fibre_db_per_km:g} dB/km, {snr_db:g} dB SNR, "
        f"{polarisations} polarisation(s) and {symbols:,} symbols per capture:"
    )
    given = plan.Conditions(launch_dbm, snr_db, fibre_db_per_km, symbols, polarisations)
    _show(layout, plan.forecast(layout, spectrum, given, loss_db, config.ppe.false_alarm_rate), loss_db)


def _show(layout: "Layout", forecast: "Forecast", loss_db: float) -> None:
    import numpy as np

    best_db, worst_db = forecast.sigma_db.min(), forecast.sigma_db.max()
    typer.echo(f"  One capture gives each cell to {best_db:.2g} dB at best, {worst_db:.2g} at worst")
    typer.echo(f"  Captures to find a {loss_db:g} dB loss nine times in ten:")
    spans = layout.fibre.span_of(forecast.places_km)
    for span in np.unique(spans):
        places_km, captures = forecast.places_km[spans == span], forecast.captures[spans == span]
        picks = np.linspace(0, len(places_km) - 1, 5).astype(int)
        typer.echo(f"    Span {span + 1}: " + ", ".join(f"{captures[k]:,.0f} at {places_km[k]:.0f} km" for k in picks))
