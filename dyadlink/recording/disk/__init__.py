"""Keeps a recording safe from a slow, full or failing disk."""
