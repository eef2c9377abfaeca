"""The engine's process, and the daemon's client of it."""
