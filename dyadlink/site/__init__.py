"""A site's daemon and its child processes. `daemon.py` shows how the parts fit."""
