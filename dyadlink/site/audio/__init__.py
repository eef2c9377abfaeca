"""The audio process, and the daemon's side of it."""
