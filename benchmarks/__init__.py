"""Benchmarks, many against other programs. docs/figures.md has their commands and results."""
