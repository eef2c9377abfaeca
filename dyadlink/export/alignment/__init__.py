"""Fits every clock and delay of a session offline, and builds one data set from the fits."""
