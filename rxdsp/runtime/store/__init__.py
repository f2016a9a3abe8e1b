"""What a run keeps on disk: checkpoint, journal and results."""
