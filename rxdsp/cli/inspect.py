"""rxdsp inspect"""

import json
from pathlib import Path
from typing import Annotated

import typer

from rxdsp.cli import Overrides
from rxdsp.errors import RxdspError


def command(
    file: Annotated[Path, typer.Argument(help="A capture, a reference or an OTDR .sor trace.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    overrides: Overrides = None,
) -> None:
    """Show what a file holds. --set takes the capture.* keys that a run would."""
    from rxdsp.config import parse_config
    from rxdsp.formats.containers.zarr_store import is_zarr
    from rxdsp.formats.waveforms import Wanted
    from rxdsp.report.inspection import as_text, describe
    from rxdsp.result import plain

    if file.is_dir() and not is_zarr(file):
        raise RxdspError(f"{file} is a folder. Name one of its files.")
    any_signal = {"baud_gbd": 1, "roll_off": 0, "carrier_thz": 193, "modulation": "qpsk", "reference": "decisions"}
    settings = parse_config({"signal": any_signal}, overrides=overrides or ()).capture
    report = describe(file, Wanted.of(settings))
    print(json.dumps(plain(report), indent=1) if as_json else as_text(report))
