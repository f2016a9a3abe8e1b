"""What a profile says beside its curves and events."""
