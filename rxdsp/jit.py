"""The one way that kernels are compiled."""

import ast
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the interpreter lock while running.

    numba compiles the kernels and constants of other modules into a kernel, but renews its cache only when the
    kernel's own file changes. It names the cache after the function, so that name gets a digest of those modules.
    """
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename), function.__module__)
    return cast(Function, numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")(function))


@cache
def _digest(file: Path, module: str) -> str:
    """Of a module, and of all in its package that it imports, directly or not."""
    package = file.parents[max(module.count(".") - 1, 0)]
    found, waiting = {file}, [file]
    while waiting:
        fresh = _imported(waiting.pop(), package) - found
        found, waiting = found | fresh, [*waiting, *fresh]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(found))).hexdigest()[:8]


@cache
def _imported(file: Path, package: Path) -> set[Path]:
    """The files of `package` that `file` imports at its top. Imports there are absolute."""
    names: list[str] = []
    for node in ast.parse(file.read_bytes()).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    stems = [package.parent.joinpath(*name.split(".")) for name in names if name.split(".")[0] == package.name]
    return {path for stem in stems for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()}
