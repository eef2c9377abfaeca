"""One HTML page on a session's quality and results. Each file makes a section of it."""
