"""Speed and memory, against an FFT pass and against what a lab writes today. docs/speed.md has the figures."""
