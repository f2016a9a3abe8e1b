"""What the commands that write one file share."""

from pathlib import Path

import typer

from rxdsp.errors import RxdspError


def write(path: Path, content: bytes | str) -> None:
    from rxdsp.files import write_atomically
    from rxdsp.runtime.store.folder import RESULTS

    if path.name in RESULTS and (path.parent / "profile.json").exists():
        raise RxdspError(f"{path} is one of a run's own results. Choose another name.")
    try:
        write_atomically(path, content.encode(errors="replace") if isinstance(content, str) else content)
    except OSError as error:
        raise RxdspError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    typer.echo(f"Wrote {typer.format_filename(path)}")
