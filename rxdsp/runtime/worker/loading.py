"""Sparing a new process the garbage collector while it loads its libraries, which saves a tenth of its start."""

import gc

USUAL, WHILE_LOADING = gc.get_threshold()[0], 200_000  # New objects between two collections.


def begin() -> None:
    gc.set_threshold(WHILE_LOADING)


def end() -> None:
    """What has been loaded is never searched again. Without `begin`, as in a thread of the hub, this does nothing."""
    if gc.get_threshold()[0] == WHILE_LOADING:
        gc.freeze()
        gc.set_threshold(USUAL)
