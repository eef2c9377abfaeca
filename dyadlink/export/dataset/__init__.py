"""A session with one start and one sampling rate, read piece by piece, in no file format."""
