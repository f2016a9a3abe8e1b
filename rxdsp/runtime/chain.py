"""Running one capture through neighbouring stages. Stage processes and Dask workers share this."""

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rxdsp import stages
from rxdsp.config import Config
from rxdsp.errors import CaptureError, RxdspError
from rxdsp.packet import Packet


@contextmanager
def rejecting(step: str) -> Iterator[None]:
    """Whatever goes wrong inside rejects one capture, with its reason, and leaves the run going."""
    try:
        yield
    except RxdspError as error:
        raise CaptureError(str(error)) from None
    except MemoryError:
        raise CaptureError(f"{step} ran out of memory. Take shorter captures, or use a larger machine.") from None
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        raise CaptureError(
            f"{step} failed unexpectedly with {type(error).__name__}: {error} "
            f"({Path(where.filename).name}, line {where.lineno}). Please report this, with the capture."
        ) from error


class Chain:
    def __init__(self, names: Sequence[str], config: Config) -> None:
        self._stages = {name: stages.build_stage(name, config) for name in names}

    def warm_up(self) -> None:
        for stage in self._stages.values():
            stage.warm_up()

    def process(self, packet: Packet) -> Packet:
        """Raises CaptureError, and no other error."""
        for name, stage in self._stages.items():
            with rejecting(f"The {name} stage"), np.errstate(all="ignore"):  # a bad capture has a reason instead
                packet = stage.process(packet)
        return packet
