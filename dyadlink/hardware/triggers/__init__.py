"""Trigger boxes and parallel ports."""
