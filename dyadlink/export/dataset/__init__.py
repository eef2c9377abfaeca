"""A session on one start and one rate, read a piece at a time. It knows no file format."""
