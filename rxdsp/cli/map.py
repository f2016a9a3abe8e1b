"""`rxdsp map`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from rxdsp.errors import RxdspError


def command(
    runs: Annotated[list[Path], typer.Argument(help="The folder or profile.json of each channel's run.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for map.json, map.csv and map.png.")],
) -> None:
    """Join channels into power against distance and wavelength, with each tilt."""
    from rxdsp.files import write_atomically
    from rxdsp.profile import Profile
    from rxdsp.report.channels import join_channels
    from rxdsp.report.channels_plot import map_png
    from rxdsp.report.summary import measured

    joined = join_channels([Profile.load(run) for run in runs], [typer.format_filename(run) for run in runs])
    try:
        out.mkdir(parents=True, exist_ok=True)
        write_atomically(out / "map.json", json.dumps(joined.to_dict(), allow_nan=False))
        write_atomically(out / "map.csv", joined.to_csv())
        write_atomically(out / "map.png", map_png(joined))
    except OSError as error:
        raise RxdspError(f"Cannot write into {out}: {error.strerror}. Choose another with --out.") from None
    rows = [(row["start_km"], f"Span {k}", row) for k, row in enumerate(joined.spans, 1)]
    rows = [(row["z_km"], f"Amplifier at {row['z_km']:.1f} km", row) for row in joined.amplifiers] + rows
    low_nm, high_nm = joined.wavelength_nm[[0, -1]]
    typer.echo(f"{len(runs)} channels. Each tilt is the gain at {high_nm:.1f} nm less that at {low_nm:.1f} nm.")
    for _, name, row in sorted(rows, key=lambda each: each[0]):
        ripple = f", and a channel {row['ripple_db']:.2f} dB off that line" if row["ripple_db"] > 0 else ""
        typer.echo(f"  {name}: {measured(row['tilt_db'], row['tilt_sigma_db'])} dB{ripple}")
    for warning in joined.warnings:
        typer.echo(f"Warning: {warning}")
    typer.echo(f"The map is in {typer.format_filename(out)}")
