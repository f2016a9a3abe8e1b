"""Polarisation, clock and carrier phase against a known waveform, and the quality of the result."""
