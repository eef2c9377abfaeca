"""Checks that the tables of a session file fit together."""
