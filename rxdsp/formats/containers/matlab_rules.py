"""What the readers of MATLAB's two formats share, so that a workspace reads alike in both."""

from collections.abc import Sequence
from typing import Any

from rxdsp.formats.containers.variables import MIN_POINTS, Variable
from rxdsp.formats.waveforms import FormatError
from rxdsp.link import Array

MAX_ELEMENTS = 4096  # a longer cell or struct array is a log, and slow to list


def numbered(name: str, elements: Array) -> list[tuple[str, Any]]:
    """The elements of a cell or struct array, each with its name. They must come in MATLAB's order, down the columns.

    c{3} is named c/3. A lone element keeps the array's name, as every plain struct is an array of one.
    """
    if len(elements) > MAX_ELEMENTS:
        return []
    return [(name if len(elements) == 1 else f"{name}/{number}", one) for number, one in enumerate(elements, 1)]


def check_objects(variables: Sequence[Variable], has_objects: bool) -> None:
    """Objects are passed over. Raises FormatError if that leaves no signal, which one of them must then hold."""
    if has_objects and all(variable.points < MIN_POINTS for variable in variables):
        raise FormatError(
            "it holds no long array, and MATLAB objects such as tables cannot be read. Save the samples as plain "
            "arrays, for instance with table2array"
        )
