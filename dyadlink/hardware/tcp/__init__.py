"""The drivers that read a TCP port: for each a decoder that does no I/O, and a thin shell."""
