"""G beside what is projected out of it, and the normal equations that they make with data."""
