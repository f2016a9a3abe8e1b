"""`rxdsp keys`."""

from pathlib import Path
from typing import Annotated

import typer

from rxdsp.errors import RxdspError


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The hub's folder of keys (runtime.keys).")],
    clients: Annotated[
        list[str] | None, typer.Argument(metavar="[CLIENT]...", help="A name for each other host to allow.")
    ] = None,
) -> None:
    """Make the keys that let other hosts join a run. No key is ever replaced."""
    from rxdsp.transport.keys import ALLOWED, make_client_keys, make_hub_keys

    try:
        made = make_hub_keys(folder)
        print(f"{'Made' if made else 'Kept'} the hub's keys in {folder}. Name that folder in runtime.keys.")
        for name in clients or ():
            print(f"Move {make_client_keys(folder, name)} to {name}, and name it in runtime.keys there.")
    except OSError as error:
        raise RxdspError(f"Cannot write {error.filename}: {error.strerror}. Choose another folder.") from None
    names = sorted(path.stem for path in (folder / ALLOWED).glob("*.key"))
    print(f"Allowed: {', '.join(names)}. To shut a client out, delete its file in {folder / ALLOWED}.")
