"""Encrypted ZeroMQ channels between sites.

From the top: `channels` numbers the frames, `peer_connections` keeps a connection open for each
channel, and `sockets` is ZeroMQ itself, with `auth` and `rate_limit` as its guards. `ports` says
what a channel is, and how much a peer may send.
"""
