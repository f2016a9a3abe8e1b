"""Locking on to a known pattern: search, training, and why it failed."""
