"""What captures add up to: folded where a pattern repeats, and else streamed. Only these modules know which."""
