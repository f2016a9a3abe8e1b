"""Blind mode: the lock, the clock, the equaliser, and soft decisions on what was sent."""
