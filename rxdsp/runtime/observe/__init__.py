"""What a run shows of itself: status, metrics, logs and the terminal."""
