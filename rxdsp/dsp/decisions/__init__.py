"""Blind mode: timing, the lattice, and deciding what was sent."""
