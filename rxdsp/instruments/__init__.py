"""Scope and AWG drivers, and their emulators."""
