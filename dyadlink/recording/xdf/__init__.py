"""Writes, indexes and verifies XDF files."""
