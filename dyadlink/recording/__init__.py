"""Writes and reads a site's recording: one XDF file, with WAV files beside it.

`recorder` queues what any thread adds, and writes it twice a second. `markers`, `events` and
`clock_streams` define what is stored besides samples. `xdf/` and `audio/` hold the two file
formats, and `disk/` copes with a slow, full or failing disk. `reader` opens a recording again.
"""
