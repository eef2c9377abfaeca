"""Measurements beside the peers. docs/figures.md says how to run them, and what they gave."""
