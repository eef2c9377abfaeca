"""Judges a session from its data. It does no I/O and reads no clock, so live and offline agree."""
