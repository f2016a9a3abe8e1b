"""The optical power along a fibre link, from a coherent receiver's captures.

The names in `__all__` are the whole public Python surface (docs/python.md). They load on first use,
so that the command line starts quickly.
"""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

_HOMES = {
    "estimate": "rxdsp.api",
    "load_config": "rxdsp.config",
    "subscribe": "rxdsp.transport.subscriber",
    "Profile": "rxdsp.profile",
    "RxdspError": "rxdsp.errors",
}
__all__ = ["Profile", "RxdspError", "__version__", "estimate", "load_config", "subscribe"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rxdsp' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
