"""A run's past in one SQLite file: profiles, span figures, incidents and baselines (docs/history.md)."""
