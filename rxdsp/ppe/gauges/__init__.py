"""The place and the size of each link part, with their errors: one module for each kind of part."""
