"""The receiver as configured: its reference files, its first lock, and the checks of a capture against the link."""
