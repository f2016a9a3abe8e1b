"""Turning whatever goes wrong with one capture into a reason for rejecting it."""

import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

from rxdsp.errors import CaptureError, RxdspError, SignalError, TransientError, may_pass
from rxdsp.incidents.outage import outage_of
from rxdsp.packet import Packet
from rxdsp.transport import wire

Result = TypeVar("Result")
PAUSES_S = (0.2, 1.0)


@dataclass(frozen=True)
class Rejection:
    """Why a capture is not in the average. With `retry`, a resumed run takes it again.

    One that is `dropped` was never judged: there was no room or no time for it. `outage` is the kind that it
    points to, if the link is its cause.
    """

    reason: str
    retry: bool = False
    dropped: bool = False
    outage: str = ""

    @classmethod
    def of(cls, error: CaptureError) -> Self:
        return cls(str(error), retry=isinstance(error, TransientError), outage=outage_of(error))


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
                raise (type(error) if isinstance(error, SignalError) else CaptureError)(_reason(step, error)) from error
            if not pauses_s:
                raise TransientError(
                    f"{_reason(step, error)} The fault may pass, so --resume tries this capture again."
                ) from None
        time.sleep(pauses_s.pop(0))


def check_size(packet: Packet, max_bytes: float) -> None:
    """ZeroMQ would hang up on an oversized message without a word, so the sender checks."""
    if wire.size_bytes(packet) > max_bytes:
        raise CaptureError(
            f"The capture takes {wire.size_bytes(packet) / 1e6:.3g} MB between stages, and runtime.max_message_mb "
            f"is {max_bytes / 1e6:g}. Raise it, or take shorter captures."
        )
