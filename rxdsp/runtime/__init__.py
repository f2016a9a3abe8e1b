"""Wire format, sockets, supervision and checkpoints. No optics."""
