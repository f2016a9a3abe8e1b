"""The processes of a run, their supervision, and what they store and show. No optics."""
