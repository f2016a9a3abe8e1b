"""`rxdsp simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from rxdsp.cli import Overrides


def command(
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to fill.")],
    config: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="A config with [simulation]. By default, the demo's.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Write simulated captures, their pattern, a config and the true profile."""
    from rxdsp.config import load_config
    from rxdsp.sim.export import EXAMPLE, export

    settings = load_config(config or EXAMPLE, overrides or ())
    if settings.simulation is None:
        print("The config has no [simulation] table, so there is no noise. truth.json lists the defaults used.")
    for path in export(settings, out):
        print(f"Wrote {path.name}", flush=True)
    print(f'Next: rxdsp run "{out / "config.toml"}" --out "{out / "results"}"')
