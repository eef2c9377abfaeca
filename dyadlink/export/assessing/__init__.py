"""Gathers the facts about a session from its recordings, for `export` and `report` alike."""
