"""Clocks: this computer's, the session's, and each device's own."""
