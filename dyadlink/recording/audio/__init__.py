"""Writes and reads WAV files, with their clock."""
