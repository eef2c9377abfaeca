"""The grid and the engine. Nothing here does I/O or reads a clock."""
