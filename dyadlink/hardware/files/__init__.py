"""The `file` driver: recordings that stand in for an amplifier."""
