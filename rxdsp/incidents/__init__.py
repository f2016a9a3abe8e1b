"""One incident for each fault, from its start until it clears. No maths and no sockets, so the hub can keep them."""
