"""Electrode positions: MNE's caps, a lab's own files, and which channel gets which."""
