"""Encrypted ZeroMQ channels between sites: keys, sockets, authentication and rate limits."""
