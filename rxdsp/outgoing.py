"""Memory for an array that may go on to the next stage. In a stage's process it can be shared, which saves a copy."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

allocator: ContextVar[Callable[[tuple[int, ...], Any], NDArray[Any]]] = ContextVar("allocator", default=np.empty)


def empty_field(rows: int, samples: int) -> NDArray[Any]:
    """As `np.empty`, in complex64."""
    return allocator.get()((rows, samples), np.complex64)
