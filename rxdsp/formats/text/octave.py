"""Telling Octave's own formats, which its `save` writes unless it is given another."""

import re
from collections.abc import Iterable

from rxdsp.formats.waveforms import FormatError

_BINARY = re.compile(rb"Octave-1-[LB]")
_VARIABLE = re.compile(r"^[#%] name: \S+\n[#%] type: (.+)\n[#%]? ?(\w*)", re.MULTILINE)
_REMEDY = "save it with -v7, as in: save -v7 FILE.mat"


def refuse_binary(head: bytes) -> None:
    if _BINARY.match(head):
        raise FormatError(f"this is Octave's binary format; {_REMEDY}")


def refuse_text(head: str, lines: Iterable[str]) -> None:
    """Raises FormatError for Octave text, unless it is one real matrix, which is a table like any other.

    `head` is the start of the text, and `lines` are all of it.
    """
    if not (first := _VARIABLE.search(head)):
        return
    is_matrix = first[1] in ("matrix", "float matrix") and first[2] == "rows"
    if not is_matrix or sum(line.startswith(("# name: ", "% name: ")) for line in lines) > 1:
        raise FormatError(f"this is Octave text; {_REMEDY}")
