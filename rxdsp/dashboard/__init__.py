"""The live page and the report. The page's server is a subscriber like any other."""

from rxdsp.dashboard.process import serve

__all__ = ["serve"]
