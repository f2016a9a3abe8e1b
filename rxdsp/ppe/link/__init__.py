"""The link as a list of parts, its cells, and what can be resolved."""
