"""The XDF format: its chunks, our checksums for them, a writer, and an index for reading."""
