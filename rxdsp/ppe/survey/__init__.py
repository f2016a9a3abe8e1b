"""Spans whose dispersion is not known: their ends are found on an axis of accumulated dispersion."""
