"""rxdsp compare"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from rxdsp.errors import RxdspError


def _line(label: str, row: dict[str, Any]) -> str:
    return f"{label}: RMS {row['rms_error_db']:.3f} dB, maximum {row['max_error_db']:.3f} dB, {row['cells']} cells"


def command(
    run: Annotated[Path, typer.Argument(help="A run's folder, or its profile.json.")],
    traces: Annotated[list[Path], typer.Argument(help="OTDR traces (.sor or CSV), one per span, in order.")],
    out: Annotated[Path | None, typer.Option(help="The folder for compare.json and compare.png [the run's].")] = None,
    span: Annotated[list[int] | None, typer.Option(help="The span of each trace, from 1, if some have none.")] = None,
    dead_zone_km: Annotated[float, typer.Option(min=0, help="Left out at each end of a span.")] = 1.0,
    reverse: Annotated[bool, typer.Option("--reverse", help="The traces were shot from the far ends.")] = False,
    launch_dbm: Annotated[
        list[float] | None, typer.Option(help="Start the traces at this power, instead of fitting their levels.")
    ] = None,
    column: Annotated[int | None, typer.Option(min=1, help="The column of a CSV trace that holds the level.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Lay OTDR traces over a profile, and give the error."""
    from rxdsp.files import write_atomically
    from rxdsp.formats.otdr.compare import compare, load_traces, signal_wavelength_nm
    from rxdsp.profile import Profile
    from rxdsp.report.otdr_plot import comparison_png

    profile = Profile.load(run)
    loaded = load_traces(traces, signal_wavelength_nm(profile) or 1550.0, column)
    comparison = compare(profile, loaded, span or (), dead_zone_km, reverse, launch_dbm or ())
    result, folder = comparison.to_dict(), out or (run if run.is_dir() else run.parent)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / "compare.json", json.dumps(result))
        write_atomically(folder / "compare.png", comparison_png(profile, comparison))
    except OSError as error:
        raise RxdspError(f"Cannot write into {folder}: {error.strerror}. Choose another with --out.") from None
    if as_json:
        print(json.dumps(result))
        return
    lines = [_line(f"Span {row['span']} ({row['trace']})", row) for row in result["spans"]] + [_line("Link", result)]
    lines += [f"{row['trace']} was read as {row['read_as']}." for row in result["spans"] if row["read_as"]]
    level = "was fitted, so this compares shapes" if comparison.levels_fitted else "comes from --launch-dbm"
    lines.append(f"Left out: {dead_zone_km:g} km at each end of a span. Each trace's level {level}.")
    print("\n".join([*lines, *(f"Warning: {text}" for text in comparison.warnings), f"Plot: {folder / 'compare.png'}"]))
