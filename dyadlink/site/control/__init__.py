"""An operator's commands to a running site."""
