"""Says what is wrong with a session file, and on which line."""
