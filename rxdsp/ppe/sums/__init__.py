"""What captures add up to, folded or in blocks, and the normal equations."""
