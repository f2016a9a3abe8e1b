"""What was sent: the ways to read a reference, its waveform, and which part of it is traffic."""
