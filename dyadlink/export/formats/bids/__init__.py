"""Writes an aligned data set as one session of a BIDS data set."""
