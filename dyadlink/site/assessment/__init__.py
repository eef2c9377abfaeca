"""The assessment of a running session: of its signals here, and of the whole with the peers."""
