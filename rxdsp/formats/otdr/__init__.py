"""OTDR traces, and their comparison with a profile."""
