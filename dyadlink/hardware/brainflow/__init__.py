"""The `brainflow` driver: OpenBCI, Muse and the other boards that BrainFlow reads."""
