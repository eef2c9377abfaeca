"""The public Python interface, which `dyadlink` exports and docs/api.md describes."""
