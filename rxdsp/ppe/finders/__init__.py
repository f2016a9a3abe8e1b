"""From what a fit leaves unexplained to the link parts that explain it: one module for each kind of part."""
