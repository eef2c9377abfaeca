"""Streaming temporal response functions (TRFs)."""
