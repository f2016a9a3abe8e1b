"""What the parts share in their search: the residual, single captures, and places along the link."""
