"""The link as cells and parts, the light that it makes, and what a signal can resolve of it."""
