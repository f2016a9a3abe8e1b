"""Running one capture through neighbouring stages. Stage processes and Dask workers share this."""

import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from rxdsp import stages
from rxdsp.config import Config
from rxdsp.errors import CaptureError, RxdspError, may_pass
from rxdsp.packet import Packet

Result = TypeVar("Result")
PAUSES_S = (0.2, 1.0)
# A reason that ends so marks its line of the journal.
WORTH_RETRYING = "The fault may pass, so --resume tries this capture again."


def _reason(step: str, error: Exception) -> str:
    if isinstance(error, RxdspError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"{step} ran out of memory. Take shorter captures, or use a larger machine."
    if isinstance(error, OSError):
        return f"{step} was stopped by the system: {error}."
    where = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"{step} failed unexpectedly with {type(error).__name__}: {error} "
        f"({Path(where.filename).name}, line {where.lineno}). Please report this, with the capture."
    )


@contextmanager
def rejecting(step: str) -> Iterator[None]:
    """Whatever goes wrong inside rejects one capture, with its reason, and leaves the run going."""
    try:
        yield
    except Exception as error:
        raise CaptureError(_reason(step, error)) from error


def attempt(step: str, action: Callable[[], Result]) -> Result:
    """As `rejecting`, but a lack of memory or a failing disk gets more tries."""
    pauses_s = list(PAUSES_S)
    while True:
        try:
            return action()
        except Exception as error:
            if not may_pass(error):
                raise CaptureError(_reason(step, error)) from error
            if not pauses_s:
                raise CaptureError(f"{_reason(step, error)} {WORTH_RETRYING}") from None
        time.sleep(pauses_s.pop(0))


class Chain:
    def __init__(self, names: Sequence[str], config: Config) -> None:
        self._stages = {name: stages.build_stage(name, config) for name in names}

    def warm_up(self) -> None:
        for stage in self._stages.values():
            stage.warm_up()

    def process(self, packet: Packet) -> Packet:
        """Raises CaptureError, and no other error."""
        for name, stage in self._stages.items():
            with np.errstate(all="ignore"):  # a bad capture has a reason instead
                packet = attempt(f"The {name} stage", partial(stage.process, packet))
        return packet
