"""Writes and reads the WAV files of an audio track, with the timestamps of their frames."""
