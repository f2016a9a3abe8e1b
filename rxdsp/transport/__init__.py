"""The wire format, sockets and keys, and both ends of the published stream."""
