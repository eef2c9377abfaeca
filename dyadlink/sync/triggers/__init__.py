"""Trigger channels, trigger pulses and the timecode."""
