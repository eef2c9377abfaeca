"""The drivers that read a TCP port. Each is a decoder that does no I/O, and a small `Device`."""
