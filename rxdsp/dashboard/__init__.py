"""The live page. Its server is a subscriber like any other."""

from rxdsp.dashboard.process import serve

__all__ = ["serve"]
