"""Puts recordings on one clock with hindsight, and writes them out."""
