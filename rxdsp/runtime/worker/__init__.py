"""A stage's process."""
