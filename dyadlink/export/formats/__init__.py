"""Writes an aligned data set in each file format."""
